"""The options that overrule what a scan would make of a source."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from qmfdist.errors import UsageError


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Make one with `of`. A column is given by its name, or by its position from 1."""

    image_column: str | None = None
    label_column: str | None = None
    class_level: int | None = None
    """The folder that names the class: 1 for the first below the split, and -1 for the image's own."""
    field: tuple[tuple[str, str], ...] = ()
    """Field names, each with the pattern of its files."""
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    no_labels: bool = False
    no_fields: bool = False
    zip_encoding: str | None = None
    format1: bool = False
    """List the source as a store of format 1 needs it. Not a keyword."""

    @classmethod
    def keywords(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name != "format1"]

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """From the public functions' keywords, or from `to_json`."""
        for name in keywords.keys() - cls.keywords():
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        given = {name: value for name, value in keywords.items() if value is not None}
        given |= {name: str(given[name]) for name in ("image_column", "label_column") if name in given}
        given |= {name: patterns(given[name]) for name in ("include", "exclude") if name in given}
        given["field"] = _pairs(given.get("field", ()))
        return cls(**given)

    def __post_init__(self) -> None:
        if self.class_level is not None and (type(self.class_level) is not int or not self.class_level):
            raise UsageError(
                f"--class-level counts folders from 1, or back from -1, not {self.class_level!r}"
            )
        if self.no_labels + (self.label_column is not None) + (self.class_level is not None) > 1:
            raise UsageError("give only one of --no-labels, --label-column and --class-level")
        if self.no_fields and self.field:
            raise UsageError("give --field or --no-fields, not both")
        try:
            codecs.lookup(self.zip_encoding or "utf-8")
        except LookupError:
            raise UsageError(
                f"--zip-encoding takes a code page such as cp932, not {self.zip_encoding!r}"
            ) from None

    def to_json(self) -> dict[str, Any]:
        """The options that were given."""
        given = {name: getattr(self, name) for name in self.keywords() if getattr(self, name)}
        given |= {"field": [f"{name}={pattern}" for name, pattern in self.field]} if self.field else {}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}


def patterns(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _pairs(given: Mapping[str, str] | str | Iterable[str]) -> tuple[tuple[str, str], ...]:
    texts = (
        [f"{name}={text}" for name, text in given.items()] if isinstance(given, Mapping) else patterns(given)
    )
    pairs = tuple((name, pattern) for name, _, pattern in (text.partition("=") for text in texts))
    for name, pattern in pairs:
        if not (name and pattern) or "/" in name:
            raise UsageError("--field takes NAME=PATTERN, such as mask='masks/*.png', with no slash in NAME")
    return pairs
