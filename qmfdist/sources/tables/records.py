"""JSON Lines and JSON as the cells of a table, whose header is the first record's keys."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.tables.text import TextFile

_COMMENTS = ("#", "//", "```")


def is_json(head: Iterable[str]) -> bool:
    first = next((line for line in head if not line.startswith(_COMMENTS)), "")
    return re.match(r'\[?\s*\{\s*("|$)|\[$', first) is not None


def json_cells(text: TextFile) -> Iterator[tuple[int, list[str]]]:
    keys: list[str] = []
    for line, record in _records(text):
        if not isinstance(record, dict):
            raise QmfdistError(f"{text.location}: line {line} is not a JSON object")
        if not keys:
            keys = (
                [*record, "label"] if len(record) < 2 else list(record)
            )  # the first image may have no label
            yield 0, keys
        values = (record.get(key) for key in keys)
        yield line, [v.strip() if isinstance(v, str) else "" if v is None else json.dumps(v) for v in values]


def _records(text: TextFile) -> Iterator[tuple[int, Any]]:
    stripped = enumerate(map(str.strip, text.lines()), 1)
    lines = ((number, line) for number, line in stripped if line and not line.startswith(_COMMENTS))
    first = next(lines)
    if first[1].startswith("{") and first[1].endswith("}"):
        documents: Iterable[tuple[int, str]] = chain([first], lines)
    else:  # one document, which has to fit in memory
        documents = [(1, "".join(text.lines()))]
    for number, document in documents:
        try:
            value = json.loads(document)
        except json.JSONDecodeError as error:
            line = number + error.lineno - 1
            raise QmfdistError(f"{text.location}: line {line} is not valid JSON: {error.msg}") from None
        if isinstance(value, dict) and any(map(names.is_image, islice(value, 1))):
            value = [{"name": name, "label": label} for name, label in value.items()]
        yield from enumerate(value if isinstance(value, list) else [value], number)
