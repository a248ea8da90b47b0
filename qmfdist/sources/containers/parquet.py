"""Parquet and Arrow files with a column of images, as Hugging Face and img2dataset write them.

A row's place is (the kind of file, column, row group, row in that group), and then, in a column of lists,
the image's position in its list.
"""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice, repeat
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.containers.columnar import ERRORS, Columnar, file_of, holds_files, is_list
from qmfdist.sources.containers.columns import Columns, choose_columns
from qmfdist.sources.containers.row_fields import columns_of, value_of
from qmfdist.sources.containers.row_texts import SPLIT
from qmfdist.sources.item import BadImage, Container, Entry, Item, Tag
from qmfdist.sources.reading import Reading
from qmfdist.storage.filesystem import Location, Stat

_LIGHT_ROWS, _HEAVY_ROWS = 1024, 16
"""How many rows are listed at once, without their images and with them."""


def entries(
    location: Location, size: int, kind: str, container: Container, reading: Reading, itself: Entry
) -> Iterator[Entry]:
    """The rows, or `itself` if the file has no images: it may still be a table about them."""
    try:
        file = Columnar(streams.open_file(location, size), kind)
        if columns := choose_columns(file, location, reading):
            yield from map(container.note, columns.notes)
            if columns.label and not columns.label_is_open:
                yield container.entry("", place=(columns.label,), role="labels")
            if columns.classes:
                yield container.entry("", place=tuple(columns.classes), role="classes")
            yield from _rows(file, kind, columns, location, container, reading.format1)
            return
        binary = [column.name for column in file.schema if holds_files(column.type)]
        if binary and not reading.format1:
            yield container.note(
                f"{location.name} gave no samples, since the first rows of {', '.join(binary)} hold no "
                "images. If later rows do, pass --image-column."
            )
        cause = f"it has no column of image bytes, only {', '.join(file.schema.names)}"
        yield container.damaged(cause) if reading.format1 else itself._replace(tag=cause)
    except QmfdistError:
        raise
    except ERRORS as error:
        yield container.damaged(f"the {kind.title()} file cannot be read: {error}")


def _rows(
    file: Columnar, kind: str, columns: Columns, location: Location, container: Container, format1: bool
) -> Iterator[Entry]:
    """Of Parquet, this reads names and labels only: the column of pixels is left to the workers."""
    image, listed = columns.image, is_list(file.schema.field(columns.image).type)
    light = file.light(image)
    wanted = [
        columns.name,
        columns.label,
        *columns.splits,
        light if listed or light != image or kind == "arrow" else None,
    ]
    read = list(dict.fromkeys(filter(None, wanted)))
    batch = _HEAVY_ROWS if image in read else _LIGHT_ROWS
    number = 0
    for group in range(file.groups):
        facts = file.facts(group, image)
        rows: Iterable[dict[Any, Any]] = (
            file.rows(group, read, batch) if read or not facts else repeat({}, facts[0])
        )
        for position, row in enumerate(rows):
            cells = (row.get(image) or [None]) if listed else [row.get(image)]
            tag = _tag(row.get(columns.label), location, format1)
            splits = [(name, SPLIT, text) for name in columns.splits if (text := (row[name] or "").strip())]
            parts = (*columns.parts, *splits)
            for index, cell in enumerate(cells):
                own = cell.get("path") if isinstance(cell, dict) else None
                stem = names.tidy(str(row.get(columns.name) or "")) or f"{number:08d}"
                name = names.tidy(str(own or "")) or stem + f"-{index}" * (len(cells) > 1)
                size = facts[1] // max(facts[0], 1) // len(cells) if facts else len(file_of(cell) or b"")
                place = (kind, image, group, position, *([index] if listed else []))
                yield container.entry(name, size, place, tag)._replace(parts=parts)
            number += 1


def _tag(value: object, location: Location, format1: bool) -> Tag:
    if value is None or value != value or isinstance(value, str):  # pandas writes a gap as NaN
        return value if isinstance(value, str) and value else None
    if isinstance(value, Decimal) and value == int(value) and not format1:
        value = int(value)
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        if value < -1 and not format1:
            raise QmfdistError(
                f"{location}: the label {value} is negative; only -1 means no label. To keep the column as "
                "a field, pass --no-labels"
            )
        return int(value) if value >= 0 else None
    raise QmfdistError(f"{location}: the label {value!r} is neither a class index nor a class name")


class _Cursor:
    """Goes forwards through a file. Only a step back or to another row group starts the group again."""

    def __init__(self, location: Location, size: int, kind: str) -> None:
        self._file, self._kind = Columnar(streams.open_file(location, size), kind), kind
        self.features = self._file.features()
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
    """Each image's bytes or BadImage. An item with parts in its row gets both: the bytes and those fields."""
    first = next(items := iter(items))
    with streams.kept_open(
        (location.url, stat), lambda: _Cursor(location, stat.size, first.place[0])
    ) as cursor:
        for item in chain([first], items):
            _, image, group, position, *index = item.place
            parts = [part for part in item.parts if part[1].endswith("column")]
            row = cursor.row(group, position, [image, *columns_of(parts)])
            if isinstance(row, BadImage):
                yield row
                continue
            own = row[image][index[0]] if index and row[image] else row[image]
            if (data := file_of(own)) is None:
                yield BadImage("its row holds no image bytes")
            elif parts:
                yield data, {part[0]: value_of(part, row, image, own, cursor.features) for part in parts}
            else:
                yield data
