"""JSON Lines and JSON documents, read a record at a time, so that their size takes no memory."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, islice, repeat
from typing import Any

import ijson

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.tables.rows import NAME_HEADS, plain
from qmfdist.sources.tables.text import LONGEST_LINE, TextFile

BARE = "column_2"
"""The column of a mapping's values, which has no heading."""
_COMMENTS = ("#", "//", "```")
_DEEPEST = 200
_PIECE = 1 << 16
_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*"')


def is_json(text: TextFile) -> bool:
    lines = (line.strip().strip("\ufeff") for line in islice(text.pieces(longest=_PIECE), 200))
    first = next((line for line in lines if line and not line.startswith(_COMMENTS)), "")
    return re.match(r'\[?\s*\{\s*("|$)|\[$|\[\s*\[', first) is not None


def is_json_lines(text: TextFile) -> bool:
    """Whether the first line is a whole record, and another follows."""
    stripped = (line.strip().strip("\ufeff") for line in text.pieces())
    head = list(islice((line for line in stripped if line and not line.startswith(_COMMENTS)), 2))
    return (
        len(head) == 2 and head[0].startswith("{") and head[0].endswith("}") and len(head[0]) < LONGEST_LINE
    )


class Document:
    """One JSON value. A small one is parsed whole, which tells a fault's line. A large one is streamed."""

    def __init__(self, text: TextFile) -> None:
        self.text = text
        head = ""
        for piece in text.pieces():
            head += "\n" if not head.strip() and piece.startswith(_COMMENTS) else piece
            if len(head) >= LONGEST_LINE:
                break
        self.is_list = head.lstrip().startswith("[")
        self.is_small = len(head) < LONGEST_LINE
        self.value: Any = parse(head, text.location, 1) if self.is_small else None

    def items(self, key: str | None = None) -> Iterator[Any]:
        """The elements of the list that the document is, or that it holds under a key."""
        if not self.is_small:
            return self._stream(ijson.items, f"{key}.item" if key else "item")
        found = self.value if key is None else isinstance(self.value, dict) and self.value.get(key)
        return iter(found if isinstance(found, list) else ())

    def first_key(self) -> str:
        if self.is_small:
            return next(iter(self.value), "") if isinstance(self.value, dict) else ""
        return next(
            (str(key) for event, key in islice(self._stream(ijson.basic_parse), 2) if event == "map_key"), ""
        )

    def pairs(self) -> Iterator[tuple[str, Any]]:
        return iter(self.value.items()) if self.is_small else self._stream(ijson.kvitems, "")

    def _stream(self, parser: Callable[..., Iterator[Any]], *prefix: str) -> Iterator[Any]:
        try:
            yield from parser(_Guarded(self.text), *prefix, use_float=True)
        except ijson.JSONError as error:
            raise QmfdistError(
                f"{self.text.location} is not valid JSON: {str(error).splitlines()[0]}"
            ) from None


class _Guarded:
    """A text as the streaming parser reads it, which would take any time and memory for one endless value."""

    def __init__(self, text: TextFile) -> None:
        self._where, self._pieces = text.location, text.pieces(longest=_PIECE)
        self._unbroken = 0

    def read(self, size: int) -> bytes:
        chunk = ""
        while len(chunk) < size and (piece := next(self._pieces, "")):
            chunk += piece
        self._unbroken = 0 if '"' in chunk or "]" in chunk else self._unbroken + len(chunk)
        if self._unbroken > LONGEST_LINE:
            raise QmfdistError(f"{self._where} holds a JSON value of over {LONGEST_LINE:,} characters")
        opened = chunk.count("[") + chunk.count("{") - chunk.count("]") - chunk.count("}")
        if opened > 4 * _DEEPEST:
            raise _too_deep(self._where)
        return chunk.encode("utf-8", "replace")


def parse(text: str, where: object, first_line: int) -> Any:
    if text.count("[") + text.count("{") > _DEEPEST and _depth(text) > _DEEPEST:
        raise _too_deep(where)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise QmfdistError(
            f"{where}: line {first_line + error.lineno - 1} is not valid JSON: {error.msg}"
        ) from None
    except ValueError as error:  # a number of thousands of digits
        raise QmfdistError(f"{where}: line {first_line} is not valid JSON: {error}") from None


def _depth(text: str) -> int:
    brackets = re.findall(r"[\[\]{}]", _STRINGS.sub("", text))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _too_deep(where: object) -> QmfdistError:
    return QmfdistError(f"{where}: its JSON is nested more than {_DEEPEST} deep")


def line_records(text: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = enumerate(map(str.strip, text.lines()), 1)
    values = (
        (n, parse(line, text.location, n)) for n, line in lines if line and not line.startswith(_COMMENTS)
    )
    for number, value in values:
        is_mapping = isinstance(value, dict) and any(map(names.is_image, islice(value, 1)))
        yield from _checked(text, zip(repeat(number), _named(value.items()) if is_mapping else [value]))


def document_records(
    document: Document, is_image: Callable[[str], bool]
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Of a list of records, of a mapping from names to labels or to records, or of one record."""
    if document.is_list:
        return _checked(document.text, enumerate(document.items(), 1))
    key = document.first_key()
    if names.is_image(key) or (not NAME_HEADS.fullmatch(plain(key)) and is_image(key)):
        return enumerate(_named(document.pairs()), 1)
    if not document.is_small:
        raise QmfdistError(
            f"{document.text.location}: its JSON is no list of records, and its keys name no images"
        )
    return _checked(document.text, [(1, document.value)])


def _named(pairs: Iterable[tuple[str, Any]]) -> Iterator[dict[str, Any]]:
    for name, value in pairs:
        cells = value if isinstance(value, dict) else {BARE: value}
        yield {"file_name": name, **{key: cell for key, cell in cells.items() if key != "file_name"}}


def _checked(text: TextFile, records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, record in records:
        if not isinstance(record, dict):
            raise QmfdistError(f"{text.location}: line {line} is not a JSON object")
        yield line, record
