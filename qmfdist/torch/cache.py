"""A bounded folder of whole shards, shared by the DataLoader workers of one rank."""

import fcntl
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qmfdist.errors import QmfdistError
from qmfdist.store.layout import DamagedError, shard_key
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

_SHARD_NAME = re.compile(r"[0-9a-f]+-\d+\.shard")
_DOWNLOAD_LOCKS = 64


class CachedStore(Dataset):
    """A store that reads a shard from the folder where it is there, and from the store itself where not.

    So no timing of eviction can give a wrong sample, and checksums apply to the copies as well. With no
    folder, `fetch` leaves the caching of a local store to the operating system.
    """

    def __init__(self, store: Dataset, folder: Path | None, limit: int) -> None:
        vars(self).update(store.__getstate__())
        self._store, self._folder, self._limit = store, folder, limit
        self._prefix = f"{folder}/{store.fingerprint[:24]}-"
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def sample(self, index: int) -> Sample:
        try:
            return self[index]
        except DamagedError:
            if self._folder is None:
                raise
        with suppress(FileNotFoundError):  # the damage may be the copy's alone
            os.unlink(self._path(self.locate(index)[0]))
        return self._store[index]

    def fetch(self, shard: int, keep: Collection[int]) -> None:
        """Copy a shard unless it is there. Room is made at the cost of the oldest shards not in `keep`."""
        if self._folder is None:
            _advise(f"{self.files.root.url}/{shard_key(shard)}")
            return
        path = self._path(shard)
        with _locked(self._folder / f".lock-{shard % _DOWNLOAD_LOCKS}"):
            if os.path.exists(path):
                return
            data = self._store.shard_bytes(shard)
            with _locked(self._folder / ".lock"):
                partial = self._folder / ".partial"
                try:
                    if self._make_room(len(data), set(map(self._path, keep))):
                        partial.write_bytes(data)
                        partial.replace(path)
                except OSError as error:
                    partial.unlink(missing_ok=True)
                    advice = "lower cache_bytes, or choose another cache_dir"
                    raise QmfdistError(f"cannot cache shards in {self._folder}: {error}; {advice}") from error

    def _make_room(self, size: int, keep: set[str]) -> bool:
        held = {}
        for entry in os.scandir(self._folder):
            with suppress(FileNotFoundError):
                if _SHARD_NAME.fullmatch(entry.name):
                    held[entry.path] = entry.stat()
        excess = size + sum(stat.st_size for stat in held.values()) - self._limit
        for path in sorted(held.keys() - keep, key=lambda path: held[path].st_mtime_ns):
            if excess <= 0:
                break
            Path(path).unlink(missing_ok=True)
            excess -= held[path].st_size
        return excess <= 0

    def _path(self, shard: int) -> str:
        return f"{self._prefix}{shard}.shard"

    def _read(self, shard: int, start: int, end: int) -> bytes:
        if self._folder:
            with suppress(FileNotFoundError), open(self._path(shard), "rb", buffering=0) as file:
                return os.pread(file.fileno(), end - start, start)
        return super()._read(shard, start, end)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough if a worker was forked meanwhile


def _advise(path: str) -> None:
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", buffering=0) as file:  # reading it will name any error
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
