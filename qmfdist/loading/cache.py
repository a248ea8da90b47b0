"""A bounded folder of whole shards and their chosen fields, shared by the DataLoader workers of one rank."""

import os
import re
import shutil
import tempfile
import time
import uuid
import weakref
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from qmfdist.errors import QmfdistError
from qmfdist.storage.ahead import ahead
from qmfdist.storage.locks import PATIENCE, taking_turns
from qmfdist.store.blocks import Block
from qmfdist.store.layout import DamagedError, shard_key
from qmfdist.store.reader import Dataset
from qmfdist.store.record import digest
from qmfdist.store.sample import Sample
from qmfdist.store.shard import encode_name

_SHARD_NAME = re.compile(r"[0-9a-f]+-\d+\.(shard|[0-9a-f]+\.field)")
_DOWNLOAD_LOCKS = 64
_SHARDS_MEASURED = 16


def cache_folder(owner: object, store: Dataset, given: str | os.PathLike[str] | None) -> Path | None:
    """A remote store gets a temporary folder unless one is given. That lasts as long as its owner."""
    if given is not None:
        return Path(given).expanduser().absolute()
    if store.files.local:
        return None
    folder = Path(tempfile.mkdtemp(prefix="qmfdist-cache-"))
    weakref.finalize(owner, _remove, folder, os.getpid())
    return folder


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # a forked worker's copy of the owner must leave it
        shutil.rmtree(folder, ignore_errors=True)


def field_bytes(store: Dataset, fields: Sequence[str]) -> int:
    """The most that these fields add to a shard, judged by some shards from all over the store."""
    if not fields:
        return 0

    def measure(shard: int) -> int:
        blocks = store.table(shard).directory.blocks
        return sum(blocks[name][-1].end - blocks[name][0].start for name in fields if name in blocks)

    shards = np.flatnonzero(np.diff(store.shard_starts)).tolist()
    return max(ahead(measure, shards[:: len(shards) // _SHARDS_MEASURED + 1]), default=0)


class CachedStore(Dataset):
    """A store that reads a shard from the folder where it is there, and from the store itself where not.

    So no timing of eviction can give a wrong sample, and checksums apply to the copies as well. With no
    folder, `fetch` leaves the caching of a local store to the operating system.
    """

    def __init__(self, store: Dataset, folder: Path | None, limit: int, fields: Sequence[str] = ()) -> None:
        vars(self).update(store.__getstate__())
        self._store, self._folder, self._limit = store, folder, limit
        stem = digest(store.record.to_bytes())[:24]  # all splits share the copies
        self._prefix = f"{folder}{os.sep}{stem}-"
        self._suffixes = {name: f"{digest(encode_name(name))[:16]}.field" for name in fields}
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
        """Copy what is not there of a shard and its fields, at the cost of the oldest not in `keep`.

        `keep` may change meanwhile. What it holds when the download ends counts.
        """
        if self._folder is None:
            _advise(f"{self.files.root.url}/{shard_key(shard)}")
            return
        with taking_turns(self._folder / f".lock-{shard % _DOWNLOAD_LOCKS}"):
            if not os.path.exists(self._path(shard)):
                self._save(self._path(shard), self._store.shard_bytes(shard), keep)
            for name in self._suffixes:
                blocks = self._store_blocks(shard, name)
                if blocks and not os.path.exists(path := self._path(shard, name)):
                    run = Block(blocks[0].start, blocks[-1].end, 0)
                    self._save(path, super()._read_block(shard, name, run), keep)

    def _store_blocks(self, shard: int, name: str) -> list[Block]:
        try:
            table = self.table(shard)
        except DamagedError:  # the damage may be the copy's alone
            table = self._store.table(shard)
        return table.directory.blocks.get(name, [])

    def _save(self, path: str, data: bytes, keep: Collection[int]) -> None:
        assert self._folder
        with taking_turns(self._folder / ".lock"):
            partial = self._folder / f".partial-{uuid.uuid4().hex}"
            try:
                if self._make_room(len(data), keep):
                    partial.write_bytes(data)
                    partial.replace(path)
            except OSError as error:
                partial.unlink(missing_ok=True)
                advice = "lower cache_bytes, or choose another cache_dir"
                raise QmfdistError(f"cannot cache shards in {self._folder}: {error}; {advice}") from error

    def _make_room(self, size: int, keep: Collection[int]) -> bool:
        kept = {self._path(each, field) for each in tuple(keep) for field in (None, *self._suffixes)}
        held = {}
        for entry in os.scandir(self._folder):
            with suppress(FileNotFoundError):
                if _SHARD_NAME.fullmatch(entry.name):
                    held[entry.path] = entry.stat()
                elif entry.name.startswith(".partial") and time.time() - entry.stat().st_mtime > PATIENCE:
                    os.unlink(entry.path)  # its writer was killed
        excess = size + sum(stat.st_size for stat in held.values()) - self._limit
        for path in sorted(held.keys() - kept, key=lambda path: held[path].st_mtime_ns):
            if excess <= 0:
                break
            with suppress(PermissionError):  # Windows keeps a file that is being read
                Path(path).unlink(missing_ok=True)
                excess -= held[path].st_size
        return excess <= 0

    def _path(self, shard: int, field: str | None = None) -> str:
        return f"{self._prefix}{shard}.{'shard' if field is None else self._suffixes[field]}"

    def _read(self, shard: int, start: int, end: int) -> bytes:
        if self._folder:
            with suppress(FileNotFoundError):
                return _read_range(self._path(shard), start, end)
        return super()._read(shard, start, end)

    def _read_block(self, shard: int, name: str, block: Block) -> bytes:
        if self._folder and name in self._suffixes:
            path, first = self._path(shard, name), self._store_blocks(shard, name)[0]
            with suppress(FileNotFoundError):
                data = _read_range(path, block.start - first.start, block.end - first.start)
                if zlib.crc32(data) == block.crc:
                    return data
                os.unlink(path)
        return super()._read_block(shard, name, block)


def _read_range(path: str, start: int, end: int) -> bytes:
    with open(path, "rb", buffering=0) as file:
        file.seek(start)
        return file.read(end - start)


def _advise(path: str) -> None:
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), open(path, "rb", buffering=0) as file:  # reading it will name any error
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
