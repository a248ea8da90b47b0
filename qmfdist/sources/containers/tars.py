"""Tar archives: plain, compressed, nested, and WebDataset shards.

A member's place is ("tar", offset) in a plain archive, which a worker reads as a byte range, and
("stream", offset) in a compressed one, where the offset counts unpacked bytes.
"""

import posixpath
import tarfile
from collections.abc import Iterable, Iterator
from typing import IO

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.item import BadImage, Container, Entry, Item, Tag
from qmfdist.storage.filesystem import Location, Stat

_LONGEST_LABEL = 1024


def entries(location: Location, size: int, container: Container) -> Iterator[Entry]:
    with streams.open_file(location, size) as packed:
        compressed = streams.compression(packed) is not None
        with streams.unpacked(packed) as file:
            yield from _members(file, container, compressed, None if compressed else size)


def _members(file: IO[bytes], container: Container, packed: bool, end: int | None) -> Iterator[Entry]:
    """The archive that starts at the file's position. `packed` says that the file is compressed."""
    offset, last = file.tell(), "its start"
    outermost = offset == 0
    try:
        archive = tarfile.TarFile(fileobj=file, encoding="utf-8", errors="surrogateescape")
        while (member := archive.next()) is not None:
            archive.members.clear()  # type: ignore[attr-defined]  # or tarfile keeps every header
            offset, name = archive.offset, names.tidy(member.name)
            if end is not None and member.offset_data + member.size > end:
                raise EOFError("it is cut short")
            if not (member.isdir() or names.is_clutter(name)):
                yield from _member(file, member, name, container, packed)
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
    file: IO[bytes], member: tarfile.TarInfo, name: str, container: Container, packed: bool
) -> Iterator[Entry]:
    start = member.offset_data
    if names.is_image(name):
        if member.islnk() or member.issym():
            target = posixpath.join(posixpath.dirname(name) if member.issym() else "", member.linkname)
            yield container.entry(
                name, 0, ("link", container.prefix + names.tidy(posixpath.normpath(target)))
            )
        elif member.issparse():
            yield container.fault(name, "it is a sparse member; pack the archive without --sparse")
        elif member.isreg():
            if packed:  # only unpacking a member shows that all of it is there
                file.seek(start + max(member.size - 1, 0))
                if not file.read(1):
                    raise EOFError("it is cut short")
            yield container.entry(name, member.size, ("stream" if packed else "tar", start))
    elif member.isreg() and name.lower().endswith(".tar"):
        file.seek(start)
        yield from _members(file, container.inside(name), packed, start + member.size)
    elif member.isreg() and name.lower().endswith(".cls") and member.size <= _LONGEST_LABEL:
        file.seek(start)
        yield container.entry(name, 0, ("label",), parse_cls(file.read(member.size)))
    else:
        yield container.entry(name, 0, ("other",))


def parse_cls(data: bytes) -> Tag:
    """The content of WebDataset's `.cls` file."""
    text = data.decode("utf-8-sig", "replace").strip()
    try:
        return int(text) if int(text) >= 0 else None
    except ValueError:
        return text or None


def read_stream(location: Location, stat: Stat, items: Iterable[Item]) -> Iterator[bytes | BadImage]:
    """Members of one compressed archive. However many tasks a thread runs, it unpacks the archive once."""
    try:
        with streams.kept_open(
            (location.url, stat), lambda: streams.unpacked(streams.open_file(location, stat.size))
        ) as file:
            for item in items:
                file.seek(item.place[1])
                yield file.read(item.size)
    except QmfdistError:
        raise
    except streams.DAMAGE as error:  # the scan unpacked these bytes, so this is no fault of an image
        raise QmfdistError(f"{location} unpacked when it was listed, but now does not: {error}") from error
