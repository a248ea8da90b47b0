"""The listing that an unfinished store keeps, cut into shards, so that a resumed job need not wait for it.

It only ever saves time. One that is missing, damaged or another job's is passed over, and the store is
finished from a new listing of the source.
"""

import marshal
import tempfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from qmfdist.jobs.compress.shards import Batch
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import PassingError, StorageError
from qmfdist.storage.scratch import out_of_space
from qmfdist.store import layout
from qmfdist.store.files import Files
from qmfdist.store.record import digest
from qmfdist.store.shard import Skip

_VERSION = 1
"""Raise it when these files, or the meaning of an `Item`, change."""
_HEAD, _UNPROVED = "head", "unproved"
_PACK_BYTES = 4 << 20
_AT_ONCE = 4
_SEAL = 32


@dataclass(frozen=True)
class KeptListing:
    files: Files
    identity: str
    starts: list[int]
    """The number of the first shard in each pack of batches."""
    images_before: list[int]
    """For each shard, and for the end."""

    @classmethod
    def read(cls, files: Files, job: str, source: Any) -> Self | None:
        """`source` is the source's record: the items hold URLs, which are wrong once it has moved."""
        identity = _identity(job, source)
        head = _read(files, _HEAD, identity)
        return head and cls(files, identity, *head)

    @property
    def shards(self) -> range:
        return range(self.starts[0], self.starts[0] + len(self.images_before) - 1)

    def batches(self, first: int) -> Iterator[Batch]:
        """From this shard on, as far as they are intact."""
        for start in self.starts[bisect_right(self.starts, first) - 1 :]:
            if not (rows := _read(self.files, str(start), self.identity)):
                return
            yield from map(_batch, rows[max(first - start, 0) :])


def keep(files: Files, job: str, source: Any, batches: Iterable[Batch]) -> Iterator[Batch]:
    """Write all the batches to the store, and then give them back. The head is written last."""
    identity, images_before = _identity(job, source), [0]

    def packs() -> Iterator[list[Any]]:
        rows: list[Any] = []
        size = 0
        for batch in batches:
            rows.append((batch.number, batch.packed, batch.count, list(map(tuple, batch.notes))))
            images_before.append(images_before[-1] + batch.count)
            if (size := size + len(batch.packed)) >= _PACK_BYTES:
                yield rows
                rows, size = [], 0
        if rows:
            yield rows

    def write(rows: list[Any]) -> list[Any]:
        _write(files, str(rows[0][0]), identity, rows)
        return rows

    starts = []
    with tempfile.TemporaryFile() as copy:
        for rows in ahead(write, packs(), threads=_AT_ONCE):
            starts.append(rows[0][0])
            try:
                marshal.dump(rows, copy)
                copy.flush()
            except OSError as error:
                with suppress(OSError):  # closing flushes again, and that error would hide this one
                    copy.close()
                raise out_of_space(error) from error
        if starts:
            _write(files, _HEAD, identity, (starts, images_before))
        copy.seek(0)
        for _ in starts:
            yield from map(_batch, marshal.load(copy))


def first_unproved(files: Files, job: str) -> int | None:
    """The first shard that was built from the kept listing, unless a new one has since proved equal."""
    first: int | None = _read(files, _UNPROVED, job)
    return first


def mark_unproved(files: Files, job: str, shard: int) -> None:
    earlier = first_unproved(files, job)
    if earlier is None or shard < earlier:
        _write(files, _UNPROVED, job, shard)


def mark_proved(files: Files, job: str) -> None:
    if first_unproved(files, job) is not None:
        _write(files, _UNPROVED, job, None)  # a key may not be allowed to delete


def discard(files: Files) -> None:
    """Also what earlier jobs kept. A key that may not delete leaves them, and they do no harm."""
    folder = Files((files.root / layout.LISTING).url, files.root.options)
    try:
        folder.remove([name for name, _ in folder.sizes() if name in (_HEAD, _UNPROVED) or name.isdecimal()])
    except StorageError as error:
        if isinstance(error, PassingError):
            raise


def _batch(row: Any) -> Batch:
    number, packed, count, notes = row
    return Batch(number, packed, count, [Skip(*note) for note in notes])


def _identity(job: str, source: Any) -> str:
    return digest(layout.to_json([job, source, _VERSION, marshal.version]))


def _write(files: Files, name: str, identity: str, content: Any) -> None:
    data = marshal.dumps(content)
    files.write(f"{layout.LISTING}/{name}", _seal(identity, name, data) + data)


def _read(files: Files, name: str, identity: str) -> Any:
    data = files.read(f"{layout.LISTING}/{name}") or b""
    return marshal.loads(data[_SEAL:]) if data[:_SEAL] == _seal(identity, name, data[_SEAL:]) else None


def _seal(identity: str, name: str, data: bytes) -> bytes:
    return digest(f"{identity} {name} ".encode() + data).encode()
