"""What the texts in a column of labels mean: all are class indices, or all are class names."""

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from qmfdist.sources import words as name_words
from qmfdist.sources.item import Tag
from qmfdist.sources.tables.rows import plain

# Spreadsheets and pandas write 3 as 3.0 or 3,0, and NumPy as 3.000e+00. But 3.000 may be three thousand.
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,30})(?:[.,](?!000$)0*)?")
_EXPONENT = re.compile(r"[+-]?\d\.\d+e[+-]\d\d", re.IGNORECASE)
_NO_CLASS = re.compile(r"[+-]?\d*[.,]\d+(e[+-]?\d+)?|\[.*\]|#[A-Z/0]+[!?]", re.IGNORECASE)
_NO_VALUE = {"", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}


class Use(NamedTuple):
    text: str
    first_line: int
    rows: int


def whole_number(text: str) -> int | None:
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    match = _WHOLE_NUMBER.fullmatch(text)
    return int(match[1]) if match else None


def meanings(uses: Sequence[Use], named: bool) -> dict[str, Tag]:
    """The tag of each text that has one. `named` says that a list of class names will check the names.

    Raises ValueError, with the line.
    """
    numbers = {use.text: number for use in uses if (number := whole_number(use.text)) is not None}
    words = [use for use in uses if use.text not in numbers and use.text.lower() not in _NO_VALUE]
    for text, line, _ in uses:
        if numbers.get(text, 0) < -1:
            raise ValueError(f"line {line}: the label {text} is negative; only -1 means no label")
        if text not in numbers and _NO_CLASS.fullmatch(text):
            raise ValueError(f"line {line}: {text!r} is neither one class index nor a class name")
        if re.search("[\udc80-\udcff]", text):
            raise ValueError(f"line {line}: {text!r} has a byte that is not text; save the file as UTF-8")
    if not words:
        return {text: number for text, number in numbers.items() if number >= 0}
    # Digits are fair names beside letters, but one slip in a column of indices must not renumber it.
    if not named and sum(u.rows for u in uses if numbers.get(u.text, -1) >= 0) > sum(u.rows for u in words):
        raise ValueError(
            f"line {words[0].first_line}: {words[0].text!r} stands in a column of numbers; correct it, or, "
            "if they are all class names, list them one a line in a file and pass that as --label-map"
        )
    names = (use.text for use in uses if use.text and numbers.get(use.text) != -1)
    return {text: " ".join(unicodedata.normalize("NFC", text).split()) for text in names}


def lookalikes(tags: Iterable[Tag]) -> tuple[str, str] | None:
    """Two class names that differ only in case, width or a full stop, as a slip would make them."""
    seen: dict[str, str] = {}
    for name in (tag for tag in tags if isinstance(tag, str)):
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            return first, name
    return None


_CAPTIONS = re.compile(
    r"(text|caption|prompt|description|sentence|alt|alttext|title|comment|question|answer)s?\d*"
)
_SEPARATORS = ("|", ";", ",", " ")
_BRACKETS = "[]"
SPLIT_HEADS = ("split", "set", "subset", "partition", "dataset", "usage", "phase")


def holds_splits(column: str, values: Counter[str]) -> bool:
    if plain(column) not in SPLIT_HEADS or len(values) > 20:
        return False
    named = [text for text in values if name_words.split_kind(text) or text.lower() in name_words.SIDE_SPLITS]
    return 2 * len(named) > len(values)


def is_text(values: Counter[str], heading: str) -> bool:
    """Whether a column is captions or the like: it is so headed, or almost no two of its rows agree."""
    rows = values.total()
    if not rows or all(whole_number(text) is not None or re.fullmatch(r"n\d{8}", text) for text in values):
        return False
    lengthy = sum(len(text.split()) for text in values) >= 3.5 * len(values)
    if _CAPTIONS.fullmatch(heading):
        return lengthy or 2 * len(values) > rows
    return len(values) >= 0.9 * rows and ((lengthy and rows > 2) or (rows >= 200 and "label" not in heading))


def several_in_a_cell(values: Counter[str], heading: str) -> Callable[[str], list[Any]] | None:
    """How to split the cells, if they hold several labels each. "golden retriever" is one label."""
    mark = separator(values, heading)
    return partial(split_cell, mark) if mark else None


def split_cell(mark: str, text: str) -> list[Any]:
    return _bracketed(text.strip()) if mark == _BRACKETS else _split(mark, text)


def separator(values: Counter[str], heading: str) -> str | None:
    """The mark for `split_cell`, if the cells hold several labels each."""
    if values and all(text.startswith("[") and text.endswith("]") for text in values):
        return _BRACKETS
    for mark in _SEPARATORS:
        lists = [_split(mark, text) for text in values]
        several = [tags for tags in lists if len(tags) > 1]
        if not several or (mark == "," and any(_NO_CLASS.fullmatch(text) for text in values)):
            continue
        alone = {tags[0] for tags in lists if len(tags) == 1}
        every = {tag for tags in lists for tag in tags}
        known = sum(alone.issuperset(tags) for tags in several)
        reordered = len({frozenset(tags) for tags in several}) < len(several)
        recurring = len(every) < len(values) and len(set(map(len, lists))) > 1
        plural = heading in (
            "labels",
            "tags",
            "classes",
            "categories",
            "attributes",
            "genres",
            "findinglabels",
        )
        numbers = all(isinstance(tag, int) for tag in every)
        if (
            (2 * known > len(several) and (plural or mark != " " or known > 1))
            or numbers
            or mark == "|"
            or (reordered and alone)
            or (recurring and (plural or mark != " "))
        ):
            return mark
    return None


def _split(mark: str, text: str) -> list[Any]:
    tags = [tag.strip() for tag in text.split(mark) if tag.strip()]
    return [int(tag) for tag in tags] if all(re.fullmatch(r"\d{1,18}", tag) for tag in tags) else tags


def _bracketed(text: str) -> list[Any]:
    """A list as JSON or Python spells it."""
    with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
        if isinstance(found := ast.literal_eval(text), list):
            return found
    return _split("," if "," in text else " ", text[1:-1])
