"""Joins the rows of tables to the images that they name, on disk."""

import marshal
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from qmfdist.sources import names, words
from qmfdist.sources.plan.stems import split_name
from qmfdist.sources.tables.coco import ANNOTATIONS
from qmfdist.sources.tables.labels import label_text
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.sheet import Record, Sheet
from qmfdist.storage import scratch

_SCHEMA = """
CREATE TABLE cell (position INT, sheet INT, line INT, fit INT, cells BLOB,
    PRIMARY KEY (position, sheet, line)) WITHOUT ROWID
"""
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][+-]?\d{1,2})?|(NaN|nan|-?inf)")
_MOST_VALUES = 200_000
_LONGEST_VALUE = 400
_PLAIN_NAME = {
    "all",
    "anno",
    "annotation",
    "annotations",
    "class",
    "classes",
    "data",
    "dataset",
    "file",
    "files",
}
_PLAIN_NAME |= {
    "ground",
    "gt",
    "image",
    "images",
    "label",
    "labels",
    "list",
    "places",
    "split",
    "standard",
    "truth",
}


@dataclass
class Column:
    """The columns of one name in all tables, as train.csv and test.csv share theirs."""

    name: str
    tables: list["Table"] = field(default_factory=list)
    rows: int = 0
    values: Counter[str] | None = field(default_factory=Counter)
    """Of each image, as text. None once they are too many or too long to be classes."""
    lists: bool = False
    """Whether a table has several rows for one image, which makes each image's value a list."""
    disputed: str | None = None
    """An image that has two values."""
    number: Callable[[str], Any] | None = int
    """What turns the column's texts into numbers, if they all are."""
    split: Callable[[str], list[Any]] | None = None
    """What turns a text into a list, where it holds several labels."""

    @property
    def origin(self) -> str:
        files = [table.name for table in self.tables]
        heading = (
            self.name
            if self.tables[0].sheet.headed
            else self.tables[0].column_of(self.name).replace("column_", "")
        )
        return f"column {heading} of {', '.join(files[:3])}" + f" and {len(files) - 3:,} more" * (
            len(files) > 3
        )

    def value(self, cells: list[Any]) -> Any:
        if self.split or self.number:
            convert: Any = self.split or self.number
            cells = [convert(cell) if isinstance(cell, str) else cell for cell in cells]
        return cells if self.lists else cells[0]


@dataclass(eq=False)
class Table:
    name: str
    sheet: Sheet
    given: bool
    """Whether the user has named it."""
    matched: int = 0
    unused: int = 0
    ambiguous: int = 0
    fields: dict[str, str] = field(default_factory=dict)
    """The field that each of its columns becomes."""
    constant: dict[str, Any] = field(default_factory=dict)
    """The columns that have one value in all rows."""
    is_placeholder: bool = False

    @cached_property
    def stem(self) -> str:
        return split_name(self.name.removesuffix(".gz"))[1]

    @cached_property
    def split(self) -> str | None:
        return None if "partition" in words.words(self.stem) else words.split_word(self.stem)

    @cached_property
    def subject(self) -> str:
        """Its name without the split: `aeroplane` for `aeroplane_train.txt`, nothing for `labels.txt`."""
        rest = words.without_split(self.stem)
        if (
            sum(bool(words.split_kind(word)) for word in words.words(self.stem)) > 1
        ):  # VOC has a class `train`
            rest = words.words(self.stem)[0]
        return "" if set(words.words(rest)) <= _PLAIN_NAME else rest

    def column_of(self, name: str) -> str:
        return next(column for column, field in self.fields.items() if field == name)


class Joined(NamedTuple):
    """What the tables say of one image."""

    cells: dict[str, list[Any]]
    tables: list[Table]


NOTHING = Joined({}, [])


class Joining:
    """`add` every table, then `finish`. `taken` are the names of the fields that the images have already."""

    def __init__(self, matcher: Callable[[], Matcher], taken: Iterable[str]) -> None:
        self._matcher, self._taken = matcher, set(taken)
        self._db = scratch.database(_SCHEMA)
        self.tables: list[Table] = []
        self.columns: dict[str, Column] = {}

    def close(self) -> None:
        self._db.close()

    def add(self, table: Table, has_images_below: bool) -> None:
        """A table that matches no image, or that fails on the way, leaves nothing."""
        number = len(self.tables)
        folder = table.name.rpartition("/")[0] if has_images_below else ""
        try:
            self._db.executemany(
                "INSERT OR IGNORE INTO cell VALUES (?, ?, ?, ?, ?)", self._rows(table, number, folder)
            )
        except BaseException:
            self._db.execute("DELETE FROM cell WHERE sheet = ?", (number,))
            raise
        if table.matched:
            self.tables.append(table)

    def _rows(self, table: Table, number: int, folder: str) -> Iterator[tuple[Any, ...]]:
        for count, record in enumerate(table.sheet.records):
            fit, found = self._find(table, record, folder)
            if len(found) == 1:
                table.matched += 1
                if table.matched == 1:
                    table.constant = dict(record.cells)
                elif table.constant:
                    table.constant = {
                        c: cell for c, cell in table.constant.items() if record.cells.get(c) == cell
                    }
                for column in record.cells:
                    table.fields.setdefault(column, column)
                yield found[0][0], number, count, fit, marshal.dumps(record.cells)
            elif found:
                table.ambiguous += 1
            else:
                table.unused += bool(record.name)

    def _find(self, table: Table, record: Record, folder: str) -> tuple[int, list[tuple[int, str]]]:
        """A name is first taken as relative to its table. The table's split settles a doubt."""
        name, matcher = without_counter(record.name or ""), self._matcher()
        if folder and (found := matcher.exactly(f"{folder}/{name}")):
            return 0, found
        fit, found = matcher.match(name)
        if folder:
            found = [image for image in found if image[1].startswith(f"{folder}/")]
        kind = table.split and words.split_kind(table.split)
        if kind and found and not (fit == 0 and "/" in name):
            kinds = [
                {words.split_kind(part) for part in image.split("/")[:-1]} - {None} for _, image in found
            ]
            same = [image for image, own in zip(found, kinds, strict=True) if kind in own]
            # A val list may take images from the train folder, but a train list none from the test folder.
            found = same or [image for image, own in zip(found, kinds, strict=True) if "test" not in own]
        return fit, found

    def finish(self) -> None:
        """Name the fields, and learn what each column holds."""
        kinds = {table.subject for table in self.tables if ANNOTATIONS in table.fields}
        varied = {column for table in self.tables for column in table.fields if column not in table.constant}
        for table in self.tables:
            # A sample submission gives every test image one label.
            uniform = table.matched > 1 and table.constant.keys() == table.fields.keys()
            in_root = (
                "/" not in table.name and not table.given and words.split_kind(table.stem) in (None, "test")
            )
            table.is_placeholder = uniform and in_root and bool(varied & table.fields.keys())
            for column in table.fields:
                name = table.fields[column] = self._field_name(table, column, len(kinds) > 1)
                shared = self.columns.setdefault(name, Column(name))
                shared.tables.append(table)
                shared.number = None if table.sheet.typed else shared.number
        for position, rows in self._by_image():
            for name, cells in self._cells(rows, learning=True).cells.items():
                self._learn(self.columns[name], cells, position)

    def _field_name(self, table: Table, column: str, several_cocos: bool) -> str:
        name = column
        if column == ANNOTATIONS and several_cocos:
            name = table.subject or column
        elif not table.sheet.headed and table.subject and not table.given:
            name = table.subject + column.removeprefix("column") * (len(table.sheet.columns) > 2)
        name = name.replace("/", "_")
        return f"{table.stem}.{name}" if name in self._taken or table.is_placeholder else name

    def _learn(self, column: Column, cells: list[Any], position: int) -> None:
        column.rows += 1
        if column.number:
            numbers = [_NUMBER.fullmatch(cell) for cell in cells if cell is not None]
            whole = all(number and number.lastindex == 1 for number in numbers)
            column.number = column.number if whole else float if all(numbers) else None
        if column.values is not None:
            text = label_text(cells[0], column.name)
            column.values[text] += 1
            if len(text) > _LONGEST_VALUE or len(column.values) > _MOST_VALUES:
                column.values = None
        if column.disputed is None and any(cell != cells[0] for cell in cells[1:]):
            column.disputed = self._matcher().name(position)

    def of_images(self, count: int) -> Iterator[Joined]:
        """One for each image, in order."""
        done = 0
        for position, rows in self._by_image():
            yield from [NOTHING] * (position - done)
            yield self._cells(rows)
            done = position + 1
        yield from [NOTHING] * (count - done)

    def _by_image(self) -> Iterator[tuple[int, Iterator[tuple[Any, ...]]]]:
        return groupby(self._db.execute("SELECT * FROM cell ORDER BY position, sheet, line"), itemgetter(0))

    def _cells(self, rows: Iterable[tuple[Any, ...]], learning: bool = False) -> Joined:
        rows = list(rows)
        if len(rows) == 1:  # as nearly always
            table, record = self.tables[rows[0][1]], marshal.loads(rows[0][4])
            return Joined({table.fields[column]: [cell] for column, cell in record.items()}, [table])
        joined = Joined({}, [])
        for number, group in groupby(rows, itemgetter(1)):
            table, found = self.tables[number], list(group)
            best = min(
                row[3] for row in found
            )  # `val/a.jpg` is not of `a.jpg`, if `a.jpg` has a row of its own
            records = [marshal.loads(row[4]) for row in found if row[3] == best]
            records = records[:1] if all(record == records[0] for record in records[1:]) else records
            joined.tables.append(table)
            for column in dict.fromkeys(column for record in records for column in record):
                name, cells = table.fields[column], [record.get(column) for record in records]
                if joined.cells.get(name) != cells:
                    joined.cells.setdefault(name, []).extend(cells)
                if learning and len(joined.cells[name]) > 1:
                    self.columns[name].lists = True
        return joined


def without_counter(name: str) -> str:
    """Flickr's captions are of `a.jpg#0`, `a.jpg#1` and so on."""
    stem, mark, counter = name.rpartition("#")
    return stem if mark and counter.isdecimal() and names.is_image(stem) else name
