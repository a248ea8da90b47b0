"""Seekable files over storage that is slow to ask, and over gzip, which can only be read forwards."""

import bz2
import io
import lzma
import os
import threading
import zlib
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar

from qmfdist.storage.filesystem import Location

T = TypeVar("T")

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)
"""What a damaged compressed stream raises. Catch QmfdistError first: some of those are OSErrors too."""

_LOCAL_BLOCK, _REMOTE_BLOCK, _BLOCKS_AHEAD = 1 << 14, 2 << 20, 8
_CHECKPOINTS, _FIRST_SPACING = 256, 4 << 20
_KEPT_OPEN, _CURSORS = 4, 4
_idle: dict[Hashable, list[Any]] = {}
_idle_lock = threading.Lock()


class _Seekable(io.RawIOBase):
    position = 0
    size = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = max(0, offset + (0, self.position, self.size)[whence])
        return self.position

    def readinto(self, buffer: Any) -> int:
        data = self.some(len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def some(self, limit: int) -> bytes:
        """Up to `limit` bytes at the position; none only at the end."""
        raise NotImplementedError


class _Ranges(_Seekable):
    """Remote blocks are fetched further ahead the longer the reading stays sequential."""

    def __init__(self, location: Location, size: int) -> None:
        self.location, self.size = location, size
        self._pool = ThreadPoolExecutor(_BLOCKS_AHEAD, "qmfdist-read")
        self._blocks: dict[int, Future[bytes]] = {}
        self._number, self._run = -2, 0

    def some(self, limit: int) -> bytes:
        if self.position >= self.size:
            return b""
        if self.location.is_local:
            return self.location.read(self.position, min(self.position + limit, self.size))
        number, offset = divmod(self.position, _REMOTE_BLOCK)
        if number != self._number:
            self._run = min(2 * self._run + 1, _BLOCKS_AHEAD) if number == self._number + 1 else 0
            self._number = number
            wanted = range(number, min(number + self._run + 1, -(-self.size // _REMOTE_BLOCK)))
            self._blocks = {n: self._blocks.get(n) or self._pool.submit(self._fetch, n) for n in wanted}
        return self._blocks[number].result()[offset : offset + limit]

    def _fetch(self, number: int) -> bytes:
        start, end = number * _REMOTE_BLOCK, min((number + 1) * _REMOTE_BLOCK, self.size)
        return self.location.read(start, end, expect=end - start)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._blocks.clear()
        super().close()


class _Window(_Seekable):
    """A stretch of another file."""

    def __init__(self, whole: IO[bytes], start: int, size: int) -> None:
        self._whole, self._start, self.size = whole, start, size

    def some(self, limit: int) -> bytes:
        self._whole.seek(self._start + self.position)
        return self._whole.read(max(min(limit, self.size - self.position), 0))

    def close(self) -> None:
        self._whole.close()
        super().close()


class _Gunzip(_Seekable):
    """Keeps copies of zlib's state along the way, so that a seek backwards does not start over."""

    def __init__(self, packed: IO[bytes], window_bits: int = zlib.MAX_WBITS | 16) -> None:
        self._packed = packed
        self._zlib = zlib.decompressobj(window_bits)
        self._start, self._chunk = 0, b""
        self._spacing = _FIRST_SPACING
        self._checkpoints = [(0, 0, self._zlib.copy())]  # offset unpacked, offset packed, state

    def some(self, limit: int) -> bytes:
        nearest = self._checkpoints[bisect_right(self._checkpoints, self.position, key=lambda c: c[0]) - 1]
        if self.position < self._start or nearest[0] > self._start + len(self._chunk):
            self._start, self._chunk, self._zlib = nearest[0], b"", nearest[2].copy()
            self._packed.seek(nearest[1])
        while self.position >= self._start + len(self._chunk):
            if not self._advance():
                return b""
        offset = self.position - self._start
        return self._chunk[offset : offset + limit]

    def _advance(self) -> bool:
        self._start, self._chunk = self._start + len(self._chunk), b""
        if self._zlib.eof:
            # Another member may follow, as pigz, bgzip and `cat` write them.
            data = self._zlib.unused_data + self._packed.read(2)
            if not data.startswith(b"\x1f\x8b"):
                return False
            self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 16)
        else:
            if self._start >= self._checkpoints[-1][0] + self._spacing:
                self._checkpoints.append((self._start, self._packed.tell(), self._zlib.copy()))
                if len(self._checkpoints) > _CHECKPOINTS:
                    self._checkpoints, self._spacing = self._checkpoints[::2], 2 * self._spacing
            data = self._zlib.unconsumed_tail or self._packed.read(1 << 16)
        self._chunk = self._zlib.decompress(data, 1 << 20)
        if not (data or self._chunk or self._zlib.eof):
            raise EOFError("the gzip stream is cut short")
        return True

    def close(self) -> None:
        self._packed.close()
        super().close()


def open_file(location: Location, size: int) -> IO[bytes]:
    """A file whose reads are retried, and fail with a StorageError."""
    return io.BufferedReader(_Ranges(location, size), _LOCAL_BLOCK)


def window(file: IO[bytes], start: int, size: int) -> IO[bytes]:
    return io.BufferedReader(_Window(file, start, size), _LOCAL_BLOCK)


def inflated(file: IO[bytes]) -> IO[bytes]:
    """A zip member's deflated bytes, unpacked."""
    return io.BufferedReader(_Gunzip(file, -zlib.MAX_WBITS), _LOCAL_BLOCK)


def compression(file: IO[bytes]) -> str | None:
    """The compression that a file's first bytes announce. Names lie: browsers unpack `.tar.gz` in place."""
    head = file.read(10)
    file.seek(0)
    if head.startswith(b"BZh") and head.endswith(b"1AY&SY"):
        return "bzip2"
    return "gzip" if head.startswith(b"\x1f\x8b") else "xz" if head.startswith(b"\xfd7zXZ\0") else None


def unpacked(file: IO[bytes]) -> IO[bytes]:
    kind = compression(file)
    if kind == "gzip":
        return io.BufferedReader(_Gunzip(file), _LOCAL_BLOCK)
    return bz2.BZ2File(file) if kind == "bzip2" else lzma.LZMAFile(file) if kind else file


class Cursors:
    """Reads ranges of a file. xz and bzip2 start over at a step back, so they are opened several times.

    One cursor then stays among an archive's images, and another among their labels.
    """

    def __init__(self, opener: Callable[[], IO[bytes]]) -> None:
        self._opener, self._files = opener, [opener()]  # the one used last comes last
        self._most = _CURSORS if isinstance(self._files[0], bz2.BZ2File | lzma.LZMAFile) else 1

    def read(self, start: int, end: int) -> bytes:
        behind = [file for file in self._files if file.tell() <= start]
        if behind or len(self._files) == self._most:
            file = max(behind, key=lambda each: each.tell(), default=self._files[0])
            self._files.remove(file)
        else:
            file = self._opener()
        self._files.append(file)
        file.seek(start)
        return file.read(end - start)


@contextmanager
def kept_open(key: Hashable, opener: Callable[[], T]) -> Iterator[T]:
    """Lend a reader that stays open in this process, so that the next task goes on where this one stopped.

    Tasks that run at once get one each. A reader that raised is dropped, since its state is unknown.
    """
    key = os.getpid(), key
    with _idle_lock:
        reader = _idle[key].pop() if _idle.get(key) else None
    reader = reader or opener()
    with suppress(GeneratorExit):  # the consumer had enough, which leaves the reader sound
        yield reader
    with _idle_lock:
        _idle[key] = [*_idle.pop(key, ()), reader]
        while len(_idle) > _KEPT_OPEN:
            del _idle[next(iter(_idle))]
