"""The rows of a label file, whatever its delimiter, title, header and order of columns."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.tables.records import is_json, json_cells
from qmfdist.sources.tables.text import TextFile

Cells: TypeAlias = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

_DELIMITERS = "\t,;|"
_SAMPLE = 200
_NAME_HEADS = re.compile(r"((image|img|file)(file)?(name|path|id)?|name|path|id|key)s?")
# In order of preference.
_LABEL_HEADS = (
    r"labels?",
    r"wnid|synset(id)?|predictionstring",
    r"(label|class|category)(id|idx|index)|devkit(id)?|ilsvrc\d*id",
    r"class(es)?|cls|category|target|(label|class|category)name",
)
_AFTER_IMAGE = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, names.IMAGE_SUFFIXES))}))\s+(.*)", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    name: str | None
    """None in a file of labels alone, which follows the order of the names."""
    label: str


def split_any(line: str) -> list[str]:
    """Every cell that a line could hold, before its format is known."""
    return [cell.strip() for cell in (*re.split(r'[\t,;|"]', line), *_split_spaces(line))]


class Table:
    """`is_image` says whether a cell names an image of the source, which settles most doubts."""

    def __init__(self, text: TextFile, is_image: Callable[[str], bool]) -> None:
        self._text, self._is_image = text, is_image
        self.heading = ""
        """The label column's heading in lower case without punctuation, once `rows` has started."""

    def rows(self) -> Iterator[Row]:
        head = list(islice((line.strip() for line in self._text.lines() if line.strip()), _SAMPLE))
        cells = json_cells(self._text) if is_json(head) else self._delimited(head)
        cells = ((line, row) for line, row in cells if any(row) and not self._is_comment(row))
        sample = list(islice(cells, _SAMPLE))
        if not sample:
            raise self._error("it is empty")
        wide = [row for _, row in sample if sum(map(bool, row)) > 1]
        if 2 * len(wide) < len(sample) and not any(map(self._names_image, chain.from_iterable(wide))):
            return self._labels_alone(sample, cells)
        start, header, name, label = self._columns(sample)
        return self._pairs(chain(sample[start:], cells), name, label, header)

    def _pairs(self, cells: Iterable[Cells], name: int, label: int, header: list[str]) -> Iterator[Row]:
        for line, row in cells:
            if row == header:  # files that were joined repeat it
                continue
            if header and any(row[len(header) :]):
                raise self._error(
                    f"line {line} has more cells than the header; quote cells that hold a delimiter"
                )
            row += [""] * (max(name, label) + 1 - len(row))
            kaggle = self.heading == "predictionstring"  # a wnid, then boxes
            yield Row(line, row[name], row[label].partition(" ")[0] if kaggle else row[label])

    def _names_image(self, cell: str) -> bool:
        """Also one that the source lacks: it may hold a subset of a long table."""
        return names.is_image(cell) or self._is_image(cell)

    def _is_comment(self, row: list[str]) -> bool:
        return row[0].startswith(("#", "```")) and not self._is_image(row[0]) and not _is_header(row)

    def _labels_alone(self, sample: list[Cells], rest: Iterable[Cells]) -> Iterator[Row]:
        values = [next(filter(None, row)) for _, row in sample]
        if any(all(_headings(row)) for _, row in sample[:20]):
            raise self._error("its header names two columns, but only one is filled")
        if 2 * sum(map(names.is_image, values)) > len(values):
            raise self._error("it has names but no labels; separate the two by a comma, a tab or a space")
        coded = [re.fullmatch(r"n?-?\d+([.,]0*)?", value) is not None for value in values]
        start = coded.index(True) if 2 * sum(coded) >= len(coded) else int(_is_header(values[:1]))
        self.heading = _plain(values[start - 1]) if start else ""
        return (Row(line, None, next(filter(None, row))) for line, row in chain(sample[start:], rest))

    def _columns(self, sample: list[Cells]) -> tuple[int, list[str], int, int]:
        """The first row of data, the header, the column of names and the column of labels."""
        rows = [row for _, row in sample]
        hits = [[] if all(_headings(row)) else list(map(self._names_image, row)) for row in rows]
        first = next((n for n, row in enumerate(hits) if any(row)), len(rows))
        wide = [n for n in range(min(first, 20)) if sum(map(bool, rows[n])) > 1]
        above = next((n for n in reversed(wide) if _is_header(rows[n])), None)
        if above is None and wide and first < len(rows) and _looks_unlike(rows[wide[-1]], rows[first]):
            above = wide[-1]  # a header in words that we do not know
        start = above + 1 if above is not None else min([first, *wide]) % len(rows)
        header = [_plain(cell) for cell in rows[above]] if above is not None else []
        used = sorted({column for row in rows[start:] for column, cell in enumerate(row) if cell})
        if not used:
            raise self._error("it has a header but no rows")
        labelled = ([c for c, cell in enumerate(header) if re.fullmatch(p, cell)] for p in _LABEL_HEADS)
        labels = next(filter(None, labelled), [])

        def evidence(column: int) -> tuple[bool, int, int, bool]:
            # Numbers may name images (7.jpg) as well as classes, but only names do not repeat.
            cells = {
                row[column]
                for row, hit in zip(rows[start:], hits[start:], strict=True)
                if any(hit[column:][:1])
            }
            headed = column < len(header) and _NAME_HEADS.fullmatch(header[column]) is not None
            return column not in labels, sum(map(names.is_image, cells)), len(cells), headed

        name = max(used, key=evidence)
        labels = labels or [c for c in used if c != name and (c >= len(header) or header[c])]
        if len(labels) != 1:
            shown = ", ".join(map(repr, rows[start if above is None else above]))
            raise self._error(
                f"cannot tell which column holds the labels ({shown}); head exactly one `label`"
            )
        self.heading = header[labels[0]] if labels[0] < len(header) else ""
        return start, [] if above is None else rows[above], name, labels[0]

    def _delimited(self, head: list[str]) -> Iterator[Cells]:
        def merit(delimiter: str) -> tuple[int, int, int]:
            rows = [[cell.strip() for cell in row] for _, row in self._split(head, delimiter)]
            widths = Counter(len(row) for row in rows if len(row) > 1)
            found, named = (
                sum(len(r) > 1 and any(map(test, r)) for r in rows)
                for test in (self._is_image, names.is_image)
            )
            return found, named, max(widths.values(), default=0)

        cells = self._split(self._text.lines(), max((*_DELIMITERS, " "), key=merit), strict=True)
        return ((line, [cell.strip() for cell in row]) for line, row in cells if row[:1] != ["sep="])

    def _split(self, lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Cells]:
        if delimiter == " ":
            yield from enumerate(map(_split_spaces, lines), 1)
            return
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                if strict and reader.line_num > line and row[-1].endswith("\n"):
                    raise csv.Error("a quote is never closed")
                yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise self._error(f"line {line}: {error}") from None

    def _error(self, cause: str) -> QmfdistError:
        return QmfdistError(f"{self._text.location}: {cause}")


def _split_spaces(line: str) -> list[str]:
    """Caffe's `name label`. Either may hold spaces, so the name's extension marks the boundary."""
    line = line.strip()
    last = line.rsplit(None, 1)
    if len(last) == 2 and not names.is_image(last[0]) and (match := _AFTER_IMAGE.fullmatch(line)):
        last = list(match.groups())
    return [cell.strip('"') for cell in last]


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _headings(row: list[str]) -> tuple[bool, bool]:
    """Whether a row has a heading for names, and whether one for labels."""
    cells, labels = list(map(_plain, row)), re.compile("|".join(_LABEL_HEADS))
    return any(map(_NAME_HEADS.fullmatch, cells)), any(map(labels.fullmatch, cells))


def _is_header(row: list[str]) -> bool:
    return any(_headings(row))


def _looks_unlike(row: list[str], data: list[str]) -> bool:
    """Whether a row lacks the extensions or the digits that a row of data has."""
    return any(map(names.is_image, data)) or (
        any(map(str.isdigit, "".join(data))) and not any(map(str.isdigit, "".join(row)))
    )
