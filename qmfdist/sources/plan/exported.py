"""A folder that `qmfdist export` wrote. Its record states what would otherwise be guessed."""

import json
import posixpath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from qmfdist.sources import names
from qmfdist.sources.containers.discover import File, Found
from qmfdist.sources.item import Container, Entry
from qmfdist.sources.patterns import matcher
from qmfdist.sources.reading import Reading
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location, MissingError, StorageError

_RECORD = "export.json"
_ATTACHMENTS = "attachments/"
_LARGEST_RECORD = 256 << 20


@dataclass(frozen=True)
class Export:
    splits: dict[str, str | None]
    """The split of each file of samples, by its URL."""
    classes: tuple[str, ...]
    """The names of the numbers in `.cls` members. Parquet files name their own."""
    members: frozenset[str]
    """What follows the key in the names of the members that are fields."""

    def entries(
        self, found: Found, contents: Callable[[Found], Iterable[Entry]], reading: Reading, name_classes: bool
    ) -> Iterator[Entry]:
        """`contents`, with the record's splits and classes, and with the attachments set apart."""
        attached = scratch.Spool(())

        def others() -> Iterator[File]:
            for file in found.files:
                if file.stat and file.name.startswith(_ATTACHMENTS) and not names.is_clutter(file.name):
                    attached.append(Entry(file.name, None, *file.stat, file.url, role="attachment"))
                else:
                    yield file

        has_own, foreign = False, None
        for entry in contents(found._replace(files=others())):
            if entry.url in self.splits:
                has_own = True
                entry = self._own(entry, keep_folder=reading.class_level is not None)
            elif entry.role == "image" and entry.place:
                foreign = foreign or entry.name
            yield entry
        yield from map(Entry._make, attached)
        if self.classes and has_own and name_classes:
            record = Container(posixpath.join(found.root.url, _RECORD))
            if foreign:
                yield record.note(
                    f"The class names in {_RECORD} were not used, since {foreign} is no part of that export. "
                    "If they apply to all images, list them in a --label-map."
                )
            else:
                yield record.entry("", place=self.classes, role="classes")

    def _own(self, entry: Entry, keep_folder: bool) -> Entry:
        member = entry.name.rpartition("/")[2].partition(".")[2].lower()
        is_field = entry.role == "image" and entry.kind != "fault" and member in self.members
        return entry._replace(
            split=self.splits[entry.url],
            folder=entry.folder if keep_folder else "",
            role="other" if is_field else entry.role,
        )


def find_export(found: Found, reading: Reading) -> Export | None:
    if found.kind != "folder" or reading.format1 or matcher(reading.exclude)(_RECORD):
        return None
    try:
        return _export(json.loads(_read(found.root / _RECORD)), found.root.url)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):  # another tool's file
        return None


def _read(record: Location) -> bytes:
    try:
        stat = record.stat()
        return record.read(0, stat.size) if stat and 0 < stat.size <= _LARGEST_RECORD else b""
    except StorageError as error:
        # A file that may not be read is named by the job, when it cannot attach it.
        if isinstance(error, MissingError) or isinstance(error.__cause__, PermissionError):
            return b""
        raise


def _export(record: Any, root: str) -> Export | None:
    if not {"images", "shards", "extension", "classes"} <= record.keys():
        return None
    classes = tuple(record["classes"] or ())
    if not all(isinstance(name, str) for name in classes):
        return None
    is_parquet = record.get("to") == "parquet"
    splits = {facts["name"]: split for split, facts in record.get("splits", {}).items()}
    files = record.get("files") or [f"shard-{n:06}.tar" for n in range(min(record["shards"], 1_000_000))]

    def split(file: str) -> str | None:
        folder, _, name = file.rpartition("/")
        return splits.get(name.rsplit("-", 3)[0] if is_parquet else folder)

    by_url = {posixpath.join(root, file): split(file) for file in files if not file.startswith(_ATTACHMENTS)}
    if is_parquet:
        return Export(by_url, (), frozenset())
    members = frozenset(member for each in record.get("fields", {}).values() for member in each)
    return Export(by_url, classes, members)
