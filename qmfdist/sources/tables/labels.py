"""Join a label file to the images of a source, on disk."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import NamedTuple

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.item import Tag
from qmfdist.sources.tables.labelmap import LabelMap, find_devkit_map
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.sheet import Record, as_text
from qmfdist.sources.tables.values import Use, lookalikes, meanings, whole_number
from qmfdist.storage.filesystem import Location

_VALIDATION_IMAGE = re.compile(r"ILSVRC2012_val_(\d{8})\b", re.IGNORECASE)
# The first validation images, by which the two numberings of ImageNet are told apart.
_DEVKIT_IDS = {1: 490, 2: 361, 3: 171, 4: 822}
_MODEL_INDICES = {1: 65, 2: 970, 3: 230, 4: 809}


class Row(NamedTuple):
    line: int
    name: str | None
    label: str


def label_text(cell: object, column: str) -> str:
    """Kaggle's PredictionString is a wnid, and then boxes."""
    return (
        as_text(cell).partition(" ")[0]
        if column.lower().endswith("string") and plain(column) == "predictionstring"
        else as_text(cell)
    )


def label_rows(records: Iterable[Record], column: str) -> Iterator[Row]:
    return (Row(line, name, label_text(cells.get(column), column)) for line, name, cells in records)


class LabelFile:
    """Reads and checks all rows when it is made. `heading` is that of the labels' column."""

    def __init__(
        self, location: Location, rows: Iterable[Row], heading: str, matcher: Matcher, ids: LabelMap | None
    ) -> None:
        self._location, self._ids, self._matcher = location, ids, matcher
        self._db = matcher.db
        self._db.execute("DROP TABLE IF EXISTS labels")
        self._db.execute("CREATE TABLE labels (position INTEGER PRIMARY KEY, fit, line, label, conflict)")
        self._first_validation: dict[int, Tag] = {}
        self._validation = False
        self.unused = 0
        self.notes: list[str] = []
        rows = iter(rows)
        if (first := next(rows, None)) is None:
            raise self._error("it has a header but no rows")
        positional = first.name is None
        (self._join_in_order if positional else self._join_by_name)(chain([first], rows), first)
        self._tags = self._interpret(positional, plain(heading))
        self.classes = self._ids.classes if self._ids else ()

    def tags(self) -> Iterator[Tag]:
        """One for each image, in the source's order."""
        query = "SELECT label FROM images LEFT JOIN labels USING (position) ORDER BY position"
        return (self._tags.get(label) for (label,) in self._db.execute(query))

    def _join_by_name(self, rows: Iterable[Row], first: Row) -> None:
        matched = False
        for row in rows:
            if match := _VALIDATION_IMAGE.search(row.name or ""):
                self._note_validation(int(match[1]), row)
            fit, images = self._matcher.match(row.name or "")
            if len(images) > 1:
                both = f"{images[0][1]!r} or {images[1][1]!r}"
                raise self._error(
                    f"line {row.line}: {row.name!r} is ambiguous, it could be {both}; give the full name"
                )
            if images:
                self._assign(images[0][0], fit, row)
            else:
                self.unused += bool(row.name and row.label)
            matched |= bool(images)
        if conflict := self._db.execute("SELECT conflict FROM labels WHERE conflict IS NOT NULL").fetchone():
            raise self._error(conflict[0])
        if not matched:
            example = next(self._matcher.names())[1]
            raise self._error(
                f"it matches no image: its names are like {first.name!r}, the images' like {example!r}"
            )

    def _assign(self, position: int, fit: int, row: Row) -> None:
        """The best fit wins. Two labels that fit equally are a conflict, unless a better one follows."""
        values = position, fit, row.line, names.to_bytes(row.label)
        if self._db.execute("INSERT OR IGNORE INTO labels VALUES (?, ?, ?, ?, NULL)", values).rowcount:
            return
        query = "SELECT fit, line, label FROM labels WHERE position = ?"
        best, line, label = self._db.execute(query, [position]).fetchone()
        self.unused += fit != best or label != values[3]
        if fit < best:
            self._db.execute("REPLACE INTO labels VALUES (?, ?, ?, ?, NULL)", values)
        elif fit == best and label != values[3]:
            both = f"{names.from_bytes(label)!r} on line {line} and {row.label!r} on line {row.line}"
            conflict = f"{row.name!r} has two labels, {both}"
            self._db.execute("UPDATE labels SET conflict = ? WHERE position = ?", (conflict, position))

    def _join_in_order(self, rows: Iterable[Row], _: Row) -> None:
        """One label a line. Validation images carry their line's number, so a subset of them works too."""
        if all(_VALIDATION_IMAGE.search(name) for _, name in self._matcher.names()):
            self._db.execute(
                "CREATE TABLE numbers (number INT, position INT, PRIMARY KEY (number, position))"
            )
            numbers = ((int(_VALIDATION_IMAGE.findall(name)[-1]), n) for n, name in self._matcher.names())
            self._db.executemany("INSERT INTO numbers VALUES (?, ?)", numbers)
            for number, row in enumerate(rows, 1):
                self._note_validation(number, row)
                images = self._db.execute(
                    "SELECT position FROM numbers WHERE number = ?", [number]
                ).fetchall()
                self.unused += not images
                for (position,) in images:
                    self._assign(position, 0, row)
            if self.unused == number:
                raise self._error(
                    f"it matches no image: its {number:,} lines end before the first image's number"
                )
            return
        count = 0
        for image, each in zip_longest(self._matcher.names(), rows):
            count += each is not None
            if image and each:
                self._assign(image[0], 0, each)
        if count != self._matcher.count:
            raise self._error(
                f"it has {count:,} labels and no names, but the source has {self._matcher.count:,} images, "
                "so they cannot be paired in name order"
            )

    def _note_validation(self, number: int, row: Row) -> None:
        self._validation = True
        if number in _DEVKIT_IDS:
            self._first_validation[number] = whole_number(row.label)

    def _interpret(self, positional: bool, heading: str) -> dict[bytes | None, Tag]:
        query = "SELECT label, min(line), count(*) FROM labels GROUP BY label ORDER BY 2"
        uses = [Use(names.from_bytes(label), line, count) for label, line, count in self._db.execute(query)]
        try:
            tags = meanings(uses, named=bool(self._ids and self._ids.classes))
        except ValueError as error:
            raise self._error(str(error)) from None
        if numbers := {tag for tag in tags.values() if isinstance(tag, int)}:
            self._choose_map(numbers, positional, heading)
        if twins := lookalikes(tags.values()):
            self.notes.append(f"{self._location}: {twins[0]!r} and {twins[1]!r} were taken for two classes.")
        return {
            names.to_bytes(text): self._ids.translate(tag) if self._ids else tag for text, tag in tags.items()
        }

    def _choose_map(self, numbers: set[int], positional: bool, heading: str) -> None:
        """Numbers that may be devkit ids pass only with the devkit's map."""
        seen = self._first_validation.items()
        if seen and seen <= _MODEL_INDICES.items():
            if self._ids and self._ids.devkit:
                raise self._error("it holds model indices, not devkit ids; leave out --label-map")
            return
        certain = (seen and seen <= _DEVKIT_IDS.items()) or heading.startswith(("devkit", "ilsvrc"))
        certain = certain or (
            "ground_truth" in self._location.name.lower() and (positional and self._validation)
        )
        possible = 0 not in numbers and (positional or (self._validation and 1000 in numbers))
        if not (certain or possible) or (self._ids and self._ids.devkit):
            return
        self._ids = find_devkit_map(self._location)
        if not (self._ids and self._ids.devkit):
            raise self._error(
                f"its numbers {'are' if certain else 'may be'} ImageNet devkit ids, which are in another "
                "order than a model's indices. Put the devkit's meta.mat or map_clsloc.txt beside it, or "
                "pass that file as --label-map."
                + ("" if certain else " If they are class indices, put each image's name first.")
            )

    def _error(self, cause: str) -> QmfdistError:
        return QmfdistError(f"{self._location}: {cause}")
