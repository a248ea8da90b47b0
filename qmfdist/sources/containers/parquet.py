"""Parquet and Arrow files with a column of images, as Hugging Face and img2dataset write them.

A row's place is (the kind of file, column, row group, row in that group), and then, in a column of lists,
the image's position in its list.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.containers import streams
from qmfdist.sources.containers.columnar import ERRORS, Columnar, file_of, is_list
from qmfdist.sources.containers.columns import Columns, choose_columns
from qmfdist.sources.item import BadImage, Container, Entry, Item, Tag
from qmfdist.sources.reading import Reading
from qmfdist.storage.filesystem import Location, Stat


def entries(
    location: Location, size: int, kind: str, container: Container, reading: Reading, itself: Entry
) -> Iterator[Entry]:
    """The rows, or `itself` if the file has no images: it may still be a table about them."""
    try:
        file = Columnar(streams.open_file(location, size), kind)
        if columns := choose_columns(file, location, reading):
            yield from map(container.note, columns.notes)
            if columns.label:
                yield container.entry("", place=(columns.label,), role="labels")
            if columns.classes:
                yield container.entry("", place=tuple(columns.classes), role="classes")
            yield from _rows(file, kind, columns, location, container)
            return
        cause = f"it has no column of image bytes, only {', '.join(file.schema.names)}"
        yield container.damaged(cause) if reading.format1 else itself._replace(tag=cause)
    except QmfdistError:
        raise
    except ERRORS as error:
        yield container.damaged(f"the {kind.title()} file cannot be read: {error}")


def _rows(
    file: Columnar, kind: str, columns: Columns, location: Location, container: Container
) -> Iterator[Entry]:
    """Of Parquet, this reads names and labels only: the column of pixels is left to the workers."""
    image, listed = columns.image, is_list(file.schema.field(columns.image).type)
    light = file.light(image)
    wanted = [
        columns.name,
        columns.label,
        columns.split,
        light if listed or light != image or kind == "arrow" else None,
    ]
    read = list(dict.fromkeys(filter(None, wanted)))
    number = 0
    for group in range(file.groups):
        facts = file.facts(group, image)
        rows: Iterable[dict[Any, Any]] = file.rows(group, read) if read or not facts else repeat({}, facts[0])
        for position, row in enumerate(rows):
            cells = (row.get(image) or [None]) if listed else [row.get(image)]
            for index, cell in enumerate(cells):
                own = cell.get("path") if isinstance(cell, dict) else None
                stem = names.tidy(str(row.get(columns.name) or "")) or f"{number:08d}"
                name = names.tidy(str(own or "")) or stem + f"-{index}" * (len(cells) > 1)
                size = facts[1] // max(facts[0], 1) // len(cells) if facts else len(file_of(cell) or b"")
                place = (kind, image, group, position, *([index] if listed else []))
                entry = container.entry(name, size, place, _tag(row.get(columns.label), location))
                split = row.get(columns.split)
                yield entry._replace(
                    parts=columns.parts, split=split if split and words.split_kind(split) else entry.split
                )
            number += 1


def _tag(value: object, location: Location) -> Tag:
    if value is None or value != value or isinstance(value, str):  # pandas writes a gap as NaN
        return value if isinstance(value, str) and value else None
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value) if value >= 0 else None
    raise QmfdistError(f"{location}: the label {value!r} is neither a class index nor a class name")


class _Cursor:
    """Goes forwards through a file. Only a step back or to another row group starts the group again."""

    def __init__(self, location: Location, size: int, kind: str) -> None:
        self._file, self._kind = Columnar(streams.open_file(location, size), kind), kind
        self._reading: tuple[int, list[str]] | None = None
        self._position = -1
        self._row: dict[str, Any] | BadImage = {}
        self._rows: Iterator[dict[str, Any] | BadImage] = iter(())

    def row(self, group: int, position: int, columns: list[str]) -> dict[str, Any] | BadImage:
        if (group, columns) != self._reading or position < self._position:
            self._reading, self._position, self._rows = (group, columns), -1, self._read(group, columns)
        if position > self._position:
            self._row = next(islice(self._rows, position - self._position - 1, None))
            self._position = position
        return self._row

    def _read(self, group: int, columns: list[str]) -> Iterator[dict[str, Any] | BadImage]:
        cause = "it ends early"
        try:
            yield from self._file.rows(group, columns, 32)
        except (QmfdistError, MemoryError):
            raise
        except ERRORS as error:
            cause = str(error)
        yield from repeat(BadImage(f"its row group in the {self._kind.title()} file cannot be read: {cause}"))


def read_rows(location: Location, stat: Stat, items: Iterable[Item]) -> Iterator[Any]:
    """Each image's bytes or BadImage. An item with parts in its row gets both: the bytes and those cells."""
    first = next(items := iter(items))
    with streams.kept_open(
        (location.url, stat), lambda: _Cursor(location, stat.size, first.place[0])
    ) as cursor:
        for item in chain([first], items):
            _, image, group, position, *index = item.place
            others = [column for _, how, column in item.parts if how.endswith("column")]
            row = cursor.row(group, position, [image, *others])
            if isinstance(row, BadImage):
                yield row
                continue
            data = file_of(row[image][index[0]] if index and row[image] else row[image])
            if data is None:
                yield BadImage("its row holds no image bytes")
            else:
                yield (data, {column: _plain(row[column]) for column in others}) if others else data


def _plain(cell: Any) -> Any:
    """Hugging Face wraps a file's bytes with its path."""
    return (
        cell["bytes"]
        if isinstance(cell, dict) and cell.keys() == {"bytes", "path"} and cell["bytes"]
        else cell
    )
