"""Users' text, cut to a length that a page can hold."""

import unicodedata
from collections.abc import Sequence

_LONGEST_NAME = 120
_HIDDEN = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")  # these reorder text


def visible(text: str) -> str:
    """Control characters and undecodable bytes are spelled out. Line ends and tabs stay."""
    return "".join(
        ascii(each)[1:-1]
        if each in _HIDDEN or (unicodedata.category(each) in ("Cc", "Cs") and each not in "\n\r\t")
        else each
        for each in text
    )


def short(name: object, longest: int = _LONGEST_NAME) -> str:
    """A long name loses its middle."""
    text = str(name)
    return visible(text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 :]}")


def some(names: Sequence[object], most: int, count: int | None = None) -> str:
    """The first names, and how many more there are of `count`."""
    shown = [short(name, 60) for name in names[:most]]
    rest = (len(names) if count is None else count) - len(shown)
    return ", ".join(shown) + f" and {rest:,} more" * (rest > 0)


def counted(number: int, noun: str) -> str:
    ending = "es" if noun.endswith(("s", "x")) else "s"
    return f"{number:,} {noun}" + ending * (number != 1)
