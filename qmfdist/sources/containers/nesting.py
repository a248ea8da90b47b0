"""Tars and zips, and the archives inside them, as a Kaggle download holds train.zip.

A member of an inner archive has the place ("nested", steps, its place in that archive). Each step is the
place and the size of an archive in the one around it.
"""

import struct
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams, tars, zips
from qmfdist.sources.item import BadImage, Container, Entry, Item
from qmfdist.sources.reading import Reading
from qmfdist.storage.filesystem import Location, Stat

_DEEPEST = 3

Steps = tuple[tuple[Any, ...], ...]


def entries(
    location: Location, size: int, kind: str, container: Container, reading: Reading
) -> Iterator[Entry]:
    """An archive's entries. Archives inside it are opened unless it has images of its own."""
    inner, has_images = [], False
    own_size = container.steps[-1][1] if container.steps else size
    try:
        file = _open(location, size, container.steps)
    except struct.error:
        yield container.damaged("its header in the zip archive is damaged")
        return
    with file:
        found = (
            zips.entries(file, own_size, container, reading)
            if kind == "zip"
            else tars.entries(file, own_size, container)
        )
        for entry in found:
            if entry.role == "other" and names.archive_kind(entry.name) in ("tar", "zip") and entry.size:
                inner.append(entry)
            else:
                has_images |= entry.role == "image"
                yield entry
    for entry in inner:
        place = entry.place[2] if entry.kind == "nested" else entry.place
        seekable = place[0] != "zip" or place[4] in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if has_images or reading.format1 or len(container.steps) >= _DEEPEST or not seekable:
            yield entry
        else:
            inside = container.inside(entry.name.removeprefix(container.prefix))
            inside = inside._replace(steps=(*container.steps, (place, entry.size)))
            yield from entries(location, size, names.archive_kind(entry.name) or "", inside, reading)


def _open(location: Location, size: int, steps: Steps) -> IO[bytes]:
    file = streams.open_file(location, size)
    for place, inner_size in steps:
        if place[0] == "zip":
            file = zips.member(file, place)
        else:
            file = streams.window(
                streams.unpacked(file) if place[0] == "stream" else file, place[1], inner_size
            )
    return file


class _Reader:
    """Keeps the innermost archive open, since reaching a place in it may mean unpacking all before."""

    def __init__(self, location: Location, size: int) -> None:
        self._location, self._size = location, size
        self._current: tuple[tuple[Steps, bool], streams.Cursors] | None = None

    def read(self, item: Item) -> bytes | BadImage:
        _, steps, place = item.place
        compressed = place[0] == "stream"

        def opened() -> IO[bytes]:
            file = _open(self._location, self._size, steps)
            return streams.unpacked(file) if compressed else file

        if self._current is None or self._current[0] != (steps, compressed):
            self._current = (steps, compressed), streams.Cursors(opened)
        read_range = self._current[1].read
        if place[0] == "zip":
            return zips.unpack(
                read_range, item._replace(place=place), read_range(place[1], place[1] + place[2])
            )
        return read_range(place[1], place[1] + item.size)


def read_nested(location: Location, stat: Stat, items: Iterable[Item]) -> Iterator[bytes | BadImage]:
    try:
        with streams.kept_open(
            (location.url, stat, "nested"), lambda: _Reader(location, stat.size)
        ) as reader:
            yield from map(reader.read, items)
    except QmfdistError:
        raise
    except streams.DAMAGE as error:  # the scan unpacked these bytes, so this is no fault of an image
        raise QmfdistError(f"{location} unpacked when it was listed, but now does not: {error}") from error
