"""Collections that live on disk, so that memory does not grow with the source.

Their files have no name, so nothing is left behind even when the process is killed.
"""

import marshal
import sqlite3
import tempfile
import threading
import weakref
import zlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from qmfdist.errors import QmfdistError

BLOCK = 1024
_SORTED_IN_MEMORY = 200_000


def out_of_space(error: Exception) -> QmfdistError:
    return QmfdistError(f"cannot keep the listing in {tempfile.gettempdir()}: {error}; set TMPDIR elsewhere")


def pack(rows: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, bytes]]:
    """Compressed blocks of rows, each with its count."""
    rows = iter(rows)
    while block := list(map(tuple, islice(rows, BLOCK))):
        yield len(block), zlib.compress(marshal.dumps(block), 1)


def unpack(block: bytes) -> list[tuple[Any, ...]]:
    rows: list[tuple[Any, ...]] = marshal.loads(zlib.decompress(block))
    return rows


class Spool:
    """A sequence of plain tuples that only grows, kept in compressed blocks."""

    def __init__(self, rows: Iterable[tuple[Any, ...]]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._offsets = array("Q", [0])
        self._tail: list[tuple[Any, ...]] = []
        self._latest: tuple[int, list[tuple[Any, ...]]] = (-1, [])
        self.extend(rows)

    def extend(self, rows: Iterable[tuple[Any, ...]]) -> None:
        rows = map(tuple, rows)
        while some := list(islice(rows, BLOCK - len(self._tail))):
            self._tail += some
            self._write_if_full()

    def append(self, row: tuple[Any, ...]) -> None:
        self._tail.append(tuple(row))
        self._write_if_full()

    def _write_if_full(self) -> None:
        if len(self._tail) == BLOCK:
            try:
                self._file.seek(self._offsets[-1])
                written = self._file.write(zlib.compress(marshal.dumps(self._tail), 1))
                self._file.flush()
            except OSError as error:
                with suppress(OSError):  # closing flushes again, and would fail later, unexplained
                    self._file.close()
                raise out_of_space(error) from error
            self._offsets.append(self._offsets[-1] + written)
            self._tail = []

    def __len__(self) -> int:
        return (len(self._offsets) - 1) * BLOCK + len(self._tail)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return chain.from_iterable(map(self._block, range(len(self._offsets))))

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        return self._block(index // BLOCK)[index % BLOCK]

    def _block(self, number: int) -> list[tuple[Any, ...]]:
        if number == len(self._offsets) - 1:
            return self._tail
        with self._lock:
            if self._latest[0] != number:
                start, end = self._offsets[number : number + 2]
                self._file.seek(start)
                self._latest = number, unpack(self._file.read(end - start))
            return self._latest[1]


def database(schema: str) -> sqlite3.Connection:
    """A private SQLite database that spills to disk past 32 MB."""
    connection = sqlite3.connect("", check_same_thread=False)
    connection.executescript(f"PRAGMA journal_mode=OFF; PRAGMA cache_size=-32000; {schema}")
    return connection


def sorted_bytes(values: Iterable[bytes]) -> Iterator[bytes]:
    values = iter(values)
    head = list(islice(values, _SORTED_IN_MEMORY))
    if len(head) < _SORTED_IN_MEMORY:
        yield from sorted(head)
        return
    db = database("CREATE TABLE t (value BLOB)")
    try:
        db.executemany("INSERT INTO t VALUES (?)", zip(chain(head, values)))
        del head
        yield from (value for (value,) in db.execute("SELECT value FROM t ORDER BY value"))
    finally:
        db.close()
