"""From the lines of a table to its cells, whatever the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.tables.text import LONGEST_LINE, TextFile

Cells: TypeAlias = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

_SPACE, _SPACES = " ", "  "
"""A name and one label, which may both hold spaces; or a name and several numbers."""
_AFTER_IMAGE = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, names.IMAGE_SUFFIXES))}))\s+(.*)", re.IGNORECASE)
_NUMBERS_LAST = re.compile(r"\S(\s+[+-]?[\d.]+){2}\s*$")


def split_any(line: str) -> list[str]:
    """Every cell that a line could hold, before its format is known."""
    return [cell.strip() for cell in (*re.split(r'[\t,;|"]', line), *split_spaces(line))]


def split_spaces(line: str, numbers_apart: bool = False) -> list[str]:
    """Caffe's `name label`. Either may hold spaces, so the name's extension marks the boundary."""
    line = line.strip()
    last = line.rsplit(None, 1)
    if len(last) == 2 and not names.is_image(last[0]) and (match := _AFTER_IMAGE.fullmatch(line[:4096])):
        last = [match[1], line[match.start(2) :]]
    if numbers_apart and _NUMBERS_LAST.search(line[-200:]):
        last = [last[0], *last[1].split()] if names.is_image(last[0]) else line.split()
    return [cell.strip('"') for cell in last]


def delimited(
    text: TextFile, head: list[str], is_image: Callable[[str], bool], format1: bool
) -> Iterator[Cells]:
    """The delimiter is the one with which most of the first lines name an image."""

    numbered = sum(_NUMBERS_LAST.search(line[-200:]) is not None for line in head)

    def merit(delimiter: str) -> tuple[int, int, int, int]:
        rows = [[cell.strip() for cell in row] for _, row in _split(head, delimiter)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        if delimiter == _SPACES and (
            width < 3
            or count < numbered
            or numbered < max(0.9 * sum(line[0] != "#" for line in head) - 2, len(head) / 2)
        ):
            return -1, 0, 0, 0
        found, named = (
            sum(len(r) > 1 and any(map(test, r)) for r in rows) for test in (is_image, names.is_image)
        )
        return found, named, delimiter == _SPACES, count

    delimiter = max([*"\t,;|", _SPACE, *([] if format1 else [_SPACES])], key=merit)
    cells = _split(text.lines(), delimiter, text.location)
    return ((line, [cell.strip() for cell in row]) for line, row in cells if row[:1] != ["sep="])


def _split(lines: Iterable[str], delimiter: str, strictly_in: object = None) -> Iterator[Cells]:
    if delimiter.isspace() and delimiter != "\t":
        for number, line in enumerate(lines, 1):
            cells = split_spaces(line, delimiter == _SPACES)
            is_header = (
                delimiter == _SPACES
                and number <= 2
                and not line.startswith("#")
                and not _NUMBERS_LAST.search(line[-200:])
            )
            yield number, line.split() if is_header else cells
        return
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))  # a cell may hold a run-length mask
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if strictly_in and reader.line_num > number and row[-1].endswith("\n"):
                raise csv.Error("a quote is never closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        if strictly_in:
            raise QmfdistError(f"{strictly_in}: line {number}: {error}") from None
