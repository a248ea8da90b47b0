"""A table about images, whichever format it came in."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qmfdist.errors import QmfdistError
from qmfdist.sources.tables.choice import chosen_column


class Record(NamedTuple):
    line: int
    name: str | None
    """None in a file of labels alone, which follows the order of the images' names."""
    cells: dict[str, Any]
    """The other columns. An empty cell is left out."""


@dataclass
class Sheet:
    where: object
    records: Iterator[Record]
    """It can be gone through once."""
    columns: list[str]
    """In order, as headed, or else `column_1` and so on."""
    name: str | None
    """The column that names the images."""
    labels: list[str]
    """The columns whose headings say best that they hold labels."""
    others: list[str]
    """The columns that could hold them, if none is so headed."""
    headed: bool = True
    typed: bool = False
    """Whether its cells have types of their own, or are all text."""
    classes: dict[int, str] = field(default_factory=dict)
    shown: str = ""
    """Its header or first row, for a message."""

    def label_column(self, choice: str | None) -> str:
        if choice is not None:
            column = chosen_column(choice, self.columns, self.where, "--label-column")
            if column == self.name:
                raise QmfdistError(
                    f"{self.where}: column {choice} names the images, so it is no --label-column"
                )
            return column
        likely = self.labels or self.others
        if len(self.columns) == 1 and not likely:
            raise QmfdistError(
                f"{self.where}: it has names but no labels; separate the two by a comma, a tab or a space"
            )
        if len(likely) != 1:
            raise QmfdistError(
                f"{self.where}: cannot tell which column holds the labels "
                f"({self.shown or ', '.join(self.columns)}); "
                "give its name or its position as --label-column"
            )
        return likely[0]


def as_text(cell: object) -> str:
    return cell.strip() if isinstance(cell, str) else "" if cell is None else json.dumps(cell, default=str)
