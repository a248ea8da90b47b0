"""From a file to a sheet: delimited text, JSON, COCO's JSON, or Parquet."""

import io
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.tables import records
from qmfdist.sources.tables.cells import delimited, split_any
from qmfdist.sources.tables.coco import coco_sheet
from qmfdist.sources.tables.rows import SAMPLE, Reader
from qmfdist.sources.tables.sheet import Sheet
from qmfdist.sources.tables.text import Member, TextFile
from qmfdist.storage.filesystem import Location


class HoldsImages(QmfdistError):
    """A Parquet or Arrow file that is a dataset, and no table about one."""


class TableFile:
    """`is_image` says whether a cell names an image of the source. Each `sheet` reads the file anew."""

    def __init__(
        self, file: Location | Member, is_image: Callable[[str], bool], format1: bool = False
    ) -> None:
        self.file, self._is_image, self._format1 = file, is_image, format1
        self._columnar = names.archive_kind(file.name) in ("parquet", "arrow")
        self._text = (
            None if self._columnar else TextFile(file, lambda line: any(map(is_image, split_any(line))))
        )

    @property
    def notes(self) -> list[str]:
        if self._text and self._text.guessed:
            return [f"{self.file} is not UTF-8 and was read as Windows-1252; if not so, save it as UTF-8."]
        return []

    def sheet(self, labels_alone: bool = False) -> Sheet:
        reader, text = Reader(self.file, self._is_image), self._text
        if text is None:
            return reader.of_mappings(enumerate(self._rows(), 1))
        if not records.is_json(text):
            head = list(islice((line.strip() for line in text.lines() if line.strip()), SAMPLE))
            return reader.of_cells(delimited(text, head, self._is_image, self._format1), labels_alone)
        if records.is_json_lines(text):
            return reader.of_mappings(records.line_records(text))
        document = records.Document(text)
        if sheet := coco_sheet(document):
            return sheet
        sheet = reader.of_mappings(records.document_records(document, self._is_image))
        sheet.headed = records.BARE not in sheet.columns
        return sheet

    def _rows(self) -> Iterator[dict[str, Any]]:
        from qmfdist.sources.containers.columnar import ERRORS, Columnar
        from qmfdist.sources.containers.columns import holds_images, refuse_repeats

        if isinstance(self.file, Member):
            opened: Any = io.BytesIO(self.file.data)
        else:
            opened = streams.open_file(self.file, (self.file.stat() or (0,))[0])
        try:
            table = Columnar(opened, names.archive_kind(self.file.name) or "")
            if holds_images(table, self._format1):
                raise HoldsImages(f"{self.file} holds images, and is no table about them")
            if not self._format1:
                refuse_repeats(table, self.file)
            for group in range(table.groups):
                yield from (
                    {key: _plain(cell) for key, cell in row.items()}
                    for row in table.rows(group, table.schema.names)
                )
        except QmfdistError:
            raise
        except ERRORS as error:
            raise QmfdistError(f"{self.file} cannot be read: {error}") from None


def _plain(cell: Any) -> Any:
    """A cell in the types that JSON has. A date or a decimal becomes its text."""
    if isinstance(cell, list | tuple):
        return list(map(_plain, cell))
    if isinstance(cell, dict):
        return {key: _plain(value) for key, value in cell.items()}
    return cell if cell is None or isinstance(cell, str | int | float | bytes) else str(cell)
