"""CSV files that a spreadsheet opens as data, whatever the names in them."""

import csv
from collections.abc import Iterable, Sequence
from os import PathLike

from qmfdist.storage.outputs import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def safe_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers pass."""
    if isinstance(value, str) and (value.lstrip().startswith(_FORMULA_STARTS) or value[:1] in ("\t", "\r")):
        return "'" + value
    return value


def write_csv(path: str | PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Stream `rows` to a UTF-8 file, which appears whole or not at all. None is an empty cell."""
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(safe_cell, header))
        writer.writerows(map(safe_cell, row) for row in rows)
