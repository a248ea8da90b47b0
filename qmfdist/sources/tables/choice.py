"""A column that the user has named."""

from collections.abc import Sequence

from qmfdist.errors import QmfdistError


def find_column(choice: str, columns: Sequence[str]) -> str | None:
    """By its name, in any case, or else by its position from 1."""
    named = [name for name in columns if name == choice] or [
        n for n in columns if n.lower() == choice.lower()
    ]
    if named:
        return named[0]
    return columns[int(choice) - 1] if choice.isdecimal() and 0 < int(choice) <= len(columns) else None


def chosen_column(choice: str, columns: Sequence[str], where: object, flag: str) -> str:
    if (column := find_column(choice, columns)) is None:
        raise QmfdistError(
            f"{where} has no column {choice!r} for {flag}; its columns are {', '.join(columns)}"
        )
    return column
