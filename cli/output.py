"""What commands print: results on standard output, and everything else on standard error."""

import json
import math
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from os import PathLike, fspath
from typing import Any, TextIO


class ExitCode(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    SKIPPED = 3
    OVER_BUDGET = 4


def plain(text: object) -> str:
    """Text that is safe on a terminal: control characters and undecodable bytes are spelled out."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cs") else character
        for character in str(text)
    )


def print_line(message: str, file: TextIO | None = None) -> None:
    print("\n".join(map(plain, message.split("\n"))), file=file, flush=True)


def print_note(message: str) -> None:
    print_line(message, sys.stderr)


def print_warning(message: str) -> None:
    print_note(f"warning: {message}")


def print_error(message: str) -> None:
    print_note(f"error: {message}")


def print_json(result: object) -> None:
    """One strict JSON document: a number that is not finite becomes null."""
    print(json.dumps(_jsonable(result), indent=2, allow_nan=False))


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):  # a numpy array or scalar
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return fspath(value) if isinstance(value, PathLike) else value


def print_fields(*fields: Mapping[str, object] | Sequence[tuple[str, object]]) -> None:
    """Names and values, one pair a line. A value of None is left out."""
    pairs = (pair for each in fields for pair in (each.items() if isinstance(each, Mapping) else each))
    shown = [(plain(name), plain(value)) for name, value in pairs if value is not None]
    width = max((len(name) for name, _ in shown), default=0)
    for name, value in shown:
        print(f"{name:<{width}}  {value}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """A table whose first `text_columns` are aligned left, and the rest right. None shows as a dash."""
    lines = [["-" if cell is None else plain(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i])
            for i, cell in enumerate(line)
        )
        print("  ".join(cells).rstrip())


def format_bytes(size: float) -> str:
    """A size in decimal units, such as 1.57 kB."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def format_seconds(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
