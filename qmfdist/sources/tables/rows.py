"""Finds a table's header and its column of names, whatever its title and its order of columns."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.tables.cells import Cells
from qmfdist.sources.tables.sheet import Record, Sheet, as_text

SAMPLE = 200
NAME_HEADS = re.compile(r"((image|img|file)(file)?(name|path|id)?|name|path|id|key)s?")
# In order of preference.
_LABEL_HEADS = (
    r"labels?",
    r"wnid|synset(id)?|predictionstring",
    r"(label|class|category)(id|idx|index)|devkit(id)?|ilsvrc\d*id",
    r"class(es)?|cls|category|target|(label|class|category)name",
)


class Reader:
    """`is_image` says whether a cell names an image of the source, which settles most doubts."""

    def __init__(self, where: object, is_image: Callable[[str], bool]) -> None:
        self._where, self._is_image = where, is_image

    def of_cells(self, cells: Iterable[Cells], labels_alone: bool) -> Sheet:
        """`labels_alone` says whether a single column may be labels in the images' order."""
        cells = ((line, row) for line, row in cells if any(row) and not self._is_comment(row))
        sample = list(islice(cells, SAMPLE))
        if not sample:
            raise self._error("it is empty")
        wide = [row for _, row in sample if sum(map(bool, row)) > 1]
        if 2 * len(wide) < len(sample) and not any(map(self._names_image, chain.from_iterable(wide))):
            return self._one_column(sample, cells, labels_alone)
        rows = [row for _, row in sample]
        start, header = self._header(rows)
        lacks_one = header and all(len(row) == len(header) + 1 for row in rows[start:])
        if (
            lacks_one and not _headings(header)[0] and self._names_image(rows[-1][0])
        ):  # as R and CelebA write it
            header = ["", *header]
        columns = _column_names(header, max(map(len, [header, *rows[start:]])))
        sheet = self._sheet(columns, header, rows[start:])
        name = columns.index(sheet.name or "")
        sheet.records = self._records(chain(sample[start:], cells), columns, name, header)
        return sheet

    def of_mappings(self, mappings: Iterable[tuple[int, dict[str, Any]]]) -> Sheet:
        """From JSON's records or Parquet's rows, each with its line."""
        mappings = iter(mappings)
        sample = list(islice(mappings, SAMPLE))
        columns = list(dict.fromkeys(key for _, mapping in sample for key in mapping))
        rows = [[as_text(mapping.get(key))[:4096] for key in columns] for _, mapping in sample]
        sheet = self._sheet(columns, columns, rows)
        sheet.typed, name = True, sheet.name
        binary = {key for _, mapping in sample for key, cell in mapping.items() if isinstance(cell, bytes)}
        sheet.others = [column for column in sheet.others if column not in binary]
        sheet.records = (
            Record(
                line,
                as_text(row.pop(name or "", None)),
                {key: cell for key, cell in row.items() if cell is not None},
            )
            for line, row in chain(sample, mappings)
        )
        return sheet

    def _records(
        self, cells: Iterable[Cells], columns: list[str], name: int, header: list[str]
    ) -> Iterator[Record]:
        for line, row in cells:
            if row == header:  # files that were joined repeat it
                continue
            if header and any(row[len(header) :]):
                raise self._error(
                    f"line {line} has more cells than the header; quote cells that hold a delimiter"
                )
            if len(row) > len(columns):
                columns = _column_names(header, len(row))
            filled = {columns[n]: cell for n, cell in enumerate(row) if cell and n != name}
            yield Record(line, row[name] if name < len(row) else "", filled)

    def _one_column(self, sample: list[Cells], rest: Iterable[Cells], labels_alone: bool) -> Sheet:
        values = [next(filter(None, row)) for _, row in sample]
        if any(all(_headings(row)) for _, row in sample[:20]):
            raise self._error("its header names two columns, but only one is filled")
        cells = ((line, next(filter(None, row))) for line, row in chain(sample, rest))
        if not labels_alone or 2 * sum(map(names.is_image, values)) > len(values):
            start = int(_is_header(values[:1]) and not self._is_image(values[0]))
            records = (Record(line, cell, {}) for line, cell in islice(cells, start, None))
            column = values[0] if start else "column_1"
            return Sheet(self._where, records, [column], column, [], [], headed=bool(start))
        coded = [re.fullmatch(r"n?-?\d+([.,]0*)?", value) is not None for value in values]
        start = coded.index(True) if 2 * sum(coded) >= len(coded) else int(_is_header(values[:1]))
        column = values[start - 1] if start else "column_1"
        records = (Record(line, None, {column: cell}) for line, cell in islice(cells, start, None))
        return Sheet(self._where, records, [column], None, [], [column], headed=bool(start))

    def _header(self, rows: list[list[str]]) -> tuple[int, list[str]]:
        """The first row of data, and the header if there is one."""
        hits = (not all(_headings(row)) and any(map(self._names_image, row)) for row in rows)
        first = next((n for n, hit in enumerate(hits) if hit), len(rows))
        wide = [n for n in range(min(first, 20)) if sum(map(bool, rows[n])) > 1]
        above = next((n for n in reversed(wide) if _is_header(rows[n])), None)
        if above is None and wide and first < len(rows) and _looks_unlike(rows[wide[-1]], rows[first]):
            above = wide[-1]  # a header in words that we do not know
        return (min([first, *wide]) % len(rows), []) if above is None else (above + 1, rows[above])

    def _sheet(self, columns: list[str], header: Sequence[str], rows: list[list[str]]) -> Sheet:
        """A sheet that still lacks its records."""
        headings = [plain(cell) for cell in header]
        used = sorted({column for row in rows for column, cell in enumerate(row) if cell})
        if not used:
            raise self._error("it has a header but no rows")
        labelled = ([c for c, cell in enumerate(headings) if re.fullmatch(p, cell)] for p in _LABEL_HEADS)
        labels = next(filter(None, labelled), [])

        def evidence(column: int) -> tuple[bool, int, int, bool]:
            # Numbers may name images (7.jpg) as well as classes, but only names do not repeat.
            cells = {row[column] for row in rows if column < len(row) and self._names_image(row[column])}
            headed = column < len(headings) and NAME_HEADS.fullmatch(headings[column]) is not None
            return column not in labels, sum(map(names.is_image, cells)), len(cells), headed

        name = max(used, key=evidence)
        others = [c for c in used if c != name and (c >= len(headings) or headings[c])]
        return Sheet(
            self._where,
            iter(()),
            columns,
            columns[name],
            [columns[c] for c in labels if c != name],
            [columns[c] for c in others],
            headed=bool(header),
            shown=", ".join(map(repr, header or rows[0])),
        )

    def _names_image(self, cell: str) -> bool:
        """Also one that the source lacks: it may hold a subset of a long table."""
        return len(cell) < 4096 and (names.is_image(cell) or self._is_image(cell))

    def _is_comment(self, row: list[str]) -> bool:
        return row[0].startswith(("#", "```")) and not self._is_image(row[0]) and not _is_header(row)

    def _error(self, cause: str) -> QmfdistError:
        return QmfdistError(f"{self._where}: {cause}")


def _column_names(header: Sequence[str], width: int) -> list[str]:
    columns: dict[str, None] = {}
    for position in range(width):
        heading = header[position] if position < len(header) else ""
        columns[heading if heading and heading not in columns else f"column_{position + 1}"] = None
    return list(columns)


def plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _headings(row: list[str]) -> tuple[bool, bool]:
    """Whether a row has a heading for names, and whether one for labels."""
    cells, labels = list(map(plain, row)), re.compile("|".join(_LABEL_HEADS))
    return any(map(NAME_HEADS.fullmatch, cells)), any(map(labels.fullmatch, cells))


def _is_header(row: list[str]) -> bool:
    return any(_headings(row))


def _looks_unlike(row: list[str], data: list[str]) -> bool:
    """Whether a row lacks the extensions or the digits that a row of data has."""
    return any(map(names.is_image, data)) or (
        any(map(str.isdigit, "".join(data))) and not any(map(str.isdigit, "".join(row)))
    )
