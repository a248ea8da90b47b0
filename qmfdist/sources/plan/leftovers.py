"""What belongs to no sample is kept whole as an attachment, or is named as left out."""

import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from qmfdist.sources import names
from qmfdist.sources.item import CLUTTER, Entry, Item

LARGEST_ATTACHMENT = 512 << 20
ALL_ATTACHMENTS = 2 << 30
MOST_ATTACHMENTS = 100_000
SHUT = "an archive beside images, or deep inside another, is not opened; give it as SRC, or unpack it"
_NAMED = 50
"""Of each cause, this many files are named one by one. The rest are counted by folder and extension."""
_SYSTEM_FILES = {"thumbs.db", "desktop.ini", "ehthumbs.db"}


class LeftOut:
    def __init__(self) -> None:
        self._named: dict[str, dict[str, None]] = {}
        self._counted: dict[str, Counter[str]] = {}

    def add(self, name: str, cause: str) -> None:
        named = self._named.setdefault(cause, {})
        if name in named or len(named) < _NAMED:
            named[name] = None
            return
        top, slash, _ = name.partition("/")
        pattern = f"{top}/**/" * bool(slash) + "*" + posixpath.splitext(name)[1]
        counted = self._counted.setdefault(cause, Counter())
        counted[pattern if pattern in counted or len(counted) < _NAMED else "**"] += 1

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "count": count, "cause": cause}
            for cause, named in self._named.items()
            for name, count in (*((name, 1) for name in named), *self._counted.get(cause, {}).items())
        ]


def is_hidden(name: str) -> bool:
    """A dot file may hold secrets, as `.env` does, and a store is made to be shared."""
    base = name.rpartition("/")[2]
    return base.startswith(".") or base.lower() in _SYSTEM_FILES


def attachments(files: Iterable[Entry], left_out: LeftOut, wanted: bool) -> Iterator[Item]:
    """The files that are kept, while there is room."""
    room, count = ALL_ATTACHMENTS, 0
    for file in files:
        if is_hidden(file.name):
            left_out.add(file.name, CLUTTER)
        elif names.archive_kind(file.name) in ("tar", "zip") or file.role == "archive":
            left_out.add(file.name, SHUT)
        elif not wanted:
            left_out.add(file.name, "--no-fields")
        elif file.size > LARGEST_ATTACHMENT:
            left_out.add(file.name, f"it belongs to no image, and is over {LARGEST_ATTACHMENT >> 20} MiB")
        elif file.size > room or count == MOST_ATTACHMENTS:
            limit = f"{ALL_ATTACHMENTS >> 30} GiB or {MOST_ATTACHMENTS:,} files"
            left_out.add(file.name, f"it belongs to no image, and the attachments have reached {limit}")
        else:
            room, count = room - file.size, count + 1
            yield file.item()
