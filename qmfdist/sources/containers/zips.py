"""Zip archives. `zipfile` would hold the whole directory in memory, and again in every task.

A member's place is ("zip", offset of its header, bytes to read from there, packed size, method, CRC).
"""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.item import BadImage, Container, Entry, Item
from qmfdist.sources.reading import Reading
from qmfdist.storage.filesystem import Location

_END = struct.Struct("<4s8xII2x")  # signature, size and offset of the directory
_END64 = struct.Struct("<4s36xQQ")
_LOCATOR_SIZE = 20
_RECORD = struct.Struct("<4s4xHH4xIIIHHH8xI")
_HEADER = struct.Struct("<4s22xHH")  # signature, lengths of the name and the extra field
_EXTRA_ALLOWED = 128
_ENCRYPTED, _UTF8, _SEE_ZIP64 = 0x1, 0x800, 0xFFFFFFFF


_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def entries(file: IO[bytes], size: int, container: Container, reading: Reading) -> Iterator[Entry]:
    noted = reading.format1
    try:
        start, end, shift = _directory(file, size)
        file.seek(start)
        while file.tell() < end:
            entry = _record(file, container, shift, reading)
            yield entry
            if not noted and _STRAY_BYTE.search(entry.name, len(container.prefix)):
                noted = True
                yield container.note(
                    f"The names in {Location(container.url).name} are in a code page that it does not "
                    "state, and "
                    "keep their bytes. To read them as text, name it: --zip-encoding cp932, gbk, cp949 "
                    "or cp437."
                )
    except QmfdistError:
        raise
    except (zipfile.BadZipFile, struct.error, *streams.DAMAGE) as error:
        yield container.damaged(f"the zip archive cannot be read: {error}")


def _directory(file: IO[bytes], size: int) -> tuple[int, int, int]:
    """Where the directory starts and ends, and how many bytes stand before the archive proper."""
    base = file.seek(max(0, size - 66_000))
    tail = file.read()
    end = tail.rfind(b"PK\5\6")
    if end < 0:
        raise zipfile.BadZipFile("it has no directory, so it is cut short or is not a zip file")
    _, length, offset = _END.unpack_from(tail, end)
    end64 = end - _LOCATOR_SIZE - _END64.size
    if end64 >= 0 and tail.startswith(b"PK\6\6", end64):
        end, (_, length, offset) = end64, _END64.unpack_from(tail, end64)
    start = base + end - length
    if start < offset:
        raise zipfile.BadZipFile("bytes are missing before its directory, as in one part of a split archive")
    return start, base + end, start - offset


def _record(file: IO[bytes], container: Container, shift: int, reading: Reading) -> Entry:
    signature, flags, method, crc, packed, size, *lengths, offset = _RECORD.unpack(file.read(_RECORD.size))
    if signature != b"PK\1\2":
        raise zipfile.BadZipFile("its directory is damaged")
    raw, extra, _ = map(file.read, lengths)
    fields = dict(_extra_fields(extra))
    if _SEE_ZIP64 in (size, packed, offset):
        wide = io.BytesIO(fields.get(0x0001, b""))
        size, packed, offset = (
            struct.unpack("<Q", wide.read(8))[0] if value == _SEE_ZIP64 else value
            for value in (size, packed, offset)
        )
    stated = flags & _UTF8 or 0x7075 in fields
    path = _path(fields[0x7075][5:] if stated and not flags & _UTF8 else raw, bool(stated), reading)
    name = names.tidy(path)
    if path.endswith("/"):
        return (
            container.clutter(path) if names.is_clutter(path) else container.entry(f"{name}/", role="folder")
        )
    if names.is_clutter(name):
        return container.clutter(name)
    role = "image" if names.is_image(name) else "other"
    if flags & _ENCRYPTED:
        return (container.fault if role == "image" else container.left_out)(name, "it is encrypted")
    span = _HEADER.size + len(raw) + len(extra) + _EXTRA_ALLOWED + packed
    return container.entry(name, size, ("zip", offset + shift, span, packed, method, crc), role=role)


def _path(raw: bytes, stated: bool, reading: Reading) -> str:
    """Names without the UTF-8 flag are in no known code page. Like file names, they keep their bytes."""
    path = raw.decode("utf-8" if stated else reading.zip_encoding or "utf-8", "surrogateescape")
    # In Shift-JIS, GBK and Big5, a backslash may be the second half of a character.
    if "/" in path and _STRAY_BYTE.search(path) and not reading.format1:
        return path
    return path.replace("\\", "/")


def member(file: IO[bytes], place: tuple[Any, ...]) -> IO[bytes]:
    """A stored or deflated member, as a file of its own."""
    _, offset, _, packed, method, _ = place
    file.seek(offset)
    start = offset + _HEADER.size + sum(_HEADER.unpack(file.read(_HEADER.size))[1:])
    body = streams.window(file, start, packed)
    return streams.inflated(body) if method == zipfile.ZIP_DEFLATED else body


def _extra_fields(extra: bytes) -> Iterator[tuple[int, bytes]]:
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        yield kind, extra[4 : 4 + length]
        extra = extra[4 + length :]


def unpack(read: Callable[[int, int], bytes], item: Item, data: bytes) -> bytes | BadImage:
    """A member's content, from the bytes read at its header. `read` fetches a range of the archive."""
    info = zipfile.ZipInfo(item.name)
    _, offset, _, info.compress_size, info.compress_type, info.CRC = item.place
    info.file_size = item.size
    if len(data) < _HEADER.size or not data.startswith(b"PK\3\4"):
        return BadImage("its header in the zip archive is damaged")
    start = _HEADER.size + sum(_HEADER.unpack_from(data)[1:])
    end = start + info.compress_size
    # The header's extra field may be longer than the directory let us expect.
    body = data[start:end] if end <= len(data) else read(offset + start, offset + end)
    try:
        return zipfile.ZipExtFile(io.BytesIO(body), "r", info).read(item.size + 1)
    except (zipfile.BadZipFile, NotImplementedError, *streams.DAMAGE) as error:
        return BadImage(f"it cannot be unzipped: {error}")
