"""Tar archives: plain, compressed, nested, and WebDataset shards.

A member's place is ("tar", offset) in a plain archive, which a worker reads as a byte range, and
("stream", offset) in a compressed one, where the offset counts unpacked bytes. A `.cls` file's entry
carries its bytes as a part, since the driver needs them.
"""

import posixpath
import re
import tarfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, Self

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.item import BadImage, Container, Entry, Item, Tag
from qmfdist.storage.filesystem import Location, Stat

LONGEST_LABEL = 1024
_DEEPEST = 32
_PLAIN_FILE = re.compile(
    rb"(.{100})(?:[0-7]{7}\0){3}([0-7]{11})\0[0-7]{11}\0([0-7]{6})\0 0\0{100}ustar.{67}[0\0]{16}\0{167}",
    re.DOTALL,
)
"""The header of a regular file, as GNU tar and Python write it. The groups are name, size and checksum."""


class _Header(tarfile.TarInfo):
    """Reads no more of a plain file's header than a listing needs, which halves the listing's time."""

    __slots__ = ()

    @classmethod
    def frombuf(cls, buf: Any, encoding: str, errors: str) -> Self:
        plain = _PLAIN_FILE.fullmatch(buf)
        # The checksum counts its own eight bytes as spaces.
        if not plain or int(plain[3], 8) != sum(buf) - sum(buf[148:156]) + 8 * ord(" "):
            return super().frombuf(buf, encoding, errors)
        header = cls(plain[1].partition(b"\0")[0].decode(encoding, errors))
        header.size = int(plain[2], 8)
        return header


def entries(packed: IO[bytes], size: int, container: Container) -> Iterator[Entry]:
    compressed = streams.compression(packed) is not None
    with streams.unpacked(packed) as file:
        yield from _members(file, container, compressed, None if compressed else size)


def _members(
    file: IO[bytes], container: Container, packed: bool, end: int | None, depth: int = 0
) -> Iterator[Entry]:
    """The archive that starts at the file's position. `packed` says that the file is compressed."""
    offset, last = file.tell(), "its start"
    outermost = not depth
    if depth > _DEEPEST:
        raise QmfdistError(f"{Location(container.url)} holds tars that are nested more than {_DEEPEST} deep")
    try:
        archive = tarfile.TarFile(fileobj=file, tarinfo=_Header, encoding="utf-8", errors="surrogateescape")
        while (member := archive.next()) is not None:
            archive.members.clear()  # type: ignore[attr-defined]  # or tarfile keeps every header
            offset, name = archive.offset, names.tidy(member.name)
            if end is not None and member.offset_data + member.size > end:
                raise EOFError("it is cut short")
            if names.is_clutter(name + "/" * member.isdir()):
                yield container.clutter(name + "/" * member.isdir())
            elif member.isdir():
                yield container.entry(f"{name}/", role="folder")
            else:
                yield from _member(file, member, name, container, packed, depth)
            last = repr(name)
            if end is not None and not outermost and offset >= end:
                return
        # tarfile takes a damaged or missing header for the end, but a true end is a block of zeros.
        file.seek(offset)
        if (block := file.read(tarfile.BLOCKSIZE)) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("a header is damaged" if len(block) == tarfile.BLOCKSIZE else "it is cut short")
        while outermost and packed and file.read(1 << 20):  # the checksum of a compressed stream comes last
            pass
    except QmfdistError:
        raise
    except (tarfile.TarError, ValueError, *streams.DAMAGE) as error:
        yield container.damaged(f"the tar archive cannot be read past {last}: {error}")


def _member(
    file: IO[bytes], member: tarfile.TarInfo, name: str, container: Container, packed: bool, depth: int
) -> Iterator[Entry]:
    start, role = member.offset_data, "image" if names.is_image(name) else "other"
    if member.islnk() or member.issym():
        target = posixpath.join(posixpath.dirname(name) if member.issym() else "", member.linkname)
        link = "link", container.prefix + names.tidy(posixpath.normpath(target))
        yield container.entry(name, 0, link, role=role)
    elif member.issparse():
        cause = "it is a sparse member; pack the archive without --sparse"
        yield (container.fault if role == "image" else container.left_out)(name, cause)
    elif not member.isreg():
        yield container.left_out(name, "it is a device or a pipe")
    elif name.lower().endswith(".tar"):
        file.seek(start)
        yield from _members(file, container.inside(name), packed, start + member.size, depth + 1)
    else:
        tag = None
        if name.lower().endswith(".cls") and member.size <= LONGEST_LABEL:
            file.seek(start)
            tag = file.read(member.size)
        elif packed and member.size:  # only unpacking a member shows that all of it is there
            file.seek(start + member.size - 1)
            if not file.read(1):
                raise EOFError("it is cut short")
        entry = container.entry(name, member.size, ("stream" if packed else "tar", start), role=role)
        yield entry if tag is None else entry._replace(parts=(("cls", "cell", tag),))


def parse_cls(data: bytes) -> Tag:
    """The content of WebDataset's `.cls` file."""
    text = data.decode("utf-8-sig", "replace").strip()
    try:
        return int(text) if int(text) >= 0 else None
    except ValueError:
        return text or None


def read_stream(location: Location, stat: Stat, items: Iterable[Item]) -> Iterator[bytes | BadImage]:
    """Members of one compressed archive. A thread's next task goes on where the last one stopped."""

    def opened() -> IO[bytes]:
        return streams.unpacked(streams.open_file(location, stat.size))

    try:
        with streams.kept_open((location.url, stat), lambda: streams.Cursors(opened)) as cursors:
            for item in items:
                yield cursors.read(item.place[1], item.place[1] + item.size)
    except QmfdistError:
        raise
    except streams.DAMAGE as error:  # the scan unpacked these bytes, so this is no fault of an image
        raise QmfdistError(f"{location} unpacked when it was listed, but now does not: {error}") from error
