"""What a scan learns from its entries: unique names, links, labels in `.cls` files, class folders."""

import marshal
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.classes import ClassFolders
from qmfdist.sources.containers.discover import Found
from qmfdist.sources.item import Entry
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location

_SCHEMA = """
CREATE TABLE images (name BLOB PRIMARY KEY, content BLOB) WITHOUT ROWID;
CREATE TABLE labels (key BLOB PRIMARY KEY, tag BLOB) WITHOUT ROWID;
"""


def _sample_key(name: str) -> bytes:
    """WebDataset's rule: the files of one sample agree up to the first dot of their names."""
    folder, _, base = name.rpartition("/")
    return names.to_bytes(f"{folder}/{base.partition('.')[0]}")


class Survey:
    """`sift` all entries first, then `complete` each."""

    def __init__(self, found: Found, progress: Callable[[int], None] | None) -> None:
        self._found, self._progress = found, progress
        self._db = scratch.database(_SCHEMA)
        stems = [names.archive_stem(file.name) for file in found.files] if found.kind == "file" else []
        self._folders = ClassFolders([*stems, found.root.name], packed=bool(stems))
        self._others: Counter[str] = Counter()
        self._images = self._renamed = 0
        self._has_label_files = False
        self._first_fault: Entry | None = None
        self.classes: Sequence[str] = ()

    def close(self) -> None:
        self._db.close()

    def sift(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """The entries that become items, under unique names. The rest are noted."""
        folder = None
        for number, entry in enumerate(entries, 1):
            kind = entry.place[0] if entry.place else "file"
            if kind == "other":
                self._others[self._suffix(entry.name)] += 1
            elif kind == "classes":
                if self.classes and self.classes != entry.place[1:]:
                    raise QmfdistError(f"{Location(entry.url)} names other classes than the files before it")
                self.classes = entry.place[1:]
            elif kind == "label":
                self._has_label_files = True
                row = _sample_key(entry.name), marshal.dumps(entry.tag)
                self._db.execute("INSERT OR REPLACE INTO labels VALUES (?, ?)", row)
            elif unique := (
                entry if kind == "file" and self._found.kind == "folder" else self._unique(entry)
            ):
                if kind == "fault":
                    self._first_fault = self._first_fault or entry
                else:
                    self._images += 1
                if entry.folder != folder:
                    self._folders.see(folder := entry.folder)
                yield unique
            if self._progress and number % 1000 == 0:
                self._progress(self._images)

    def _unique(self, entry: Entry) -> Entry | None:
        """None for a file that two patterns matched. Another image of the same name becomes `name~2.jpg`."""
        content = (entry.size, entry.url, entry.place)
        name, packed = entry.name, marshal.dumps(content)
        insert = "INSERT OR IGNORE INTO images VALUES (?, ?)"
        while not self._db.execute(insert, (names.to_bytes(name), packed)).rowcount:
            if self._lookup("SELECT content FROM images WHERE name = ?", names.to_bytes(name)) == content:
                return None
            self._renamed += 1
            stem, suffix = posixpath.splitext(entry.name)
            name = f"{stem}~{self._renamed + 1}{suffix}"
        return entry if name is entry.name else entry._replace(name=name)

    def complete(self, entry: Entry) -> Entry:
        """The entry with its link followed and its tag. Valid once `sift` has seen everything."""
        for _ in range(8):
            if entry.place[:1] == ("link",):
                target = self._lookup(
                    "SELECT content FROM images WHERE name = ?", names.to_bytes(entry.place[1])
                )
                if isinstance(target, tuple):
                    entry = entry._replace(size=target[0], place=target[2])
            else:
                break
        if entry.place[:1] == ("link",):
            return entry._replace(place=("fault", "it is a link to no image in the archive"))
        if entry.place[:1] == ("fault",) or entry.tag is not None or self.classes:
            return entry
        if self._has_label_files:
            tag = self._lookup("SELECT tag FROM labels WHERE key = ?", _sample_key(entry.name))
            return entry._replace(tag=tag if isinstance(tag, int | str) else None)
        return (
            entry if entry.place[:1] == ("parquet",) else entry._replace(tag=self._folders.tag(entry.folder))
        )

    def _lookup(self, query: str, key: bytes) -> object:
        row = self._db.execute(query, (key,)).fetchone()
        return marshal.loads(row[0]) if row else None

    def _suffix(self, name: str) -> str:
        match = re.search(r"(\.tar)?\.\w{1,8}$", name.lower())
        known = match and (match[0] in self._others or len(self._others) < 100)
        return match[0] if match and known else "other kinds"

    def require_images(self, source: Location) -> None:
        if not self._images:
            fault = [f"{self._first_fault.name}: {self._first_fault.place[1]}."] if self._first_fault else []
            causes = filter(None, [*fault, *self.notes(), self._found.advice])
            raise QmfdistError(" ".join([f"no images found in {source}.", *causes]))

    def notes(self) -> Iterator[str]:
        archives = {suffix: n for suffix, n in self._others.items() if names.archive_kind(suffix)}
        if others := self._others - Counter(archives):
            kinds = ", ".join(f"{suffix}: {count:,}" for suffix, count in others.most_common(5))
            yield f"Files that are not images were passed over ({kinds})."
        if archives:
            kinds = ", ".join(f"{suffix}: {count:,}" for suffix, count in archives.items())
            yield (
                f"Archives among loose images, or inside another archive, were not opened ({kinds}); "
                "name them with a pattern such as 'folder/*.tar'."
            )
        if self._renamed:
            yield f"Images whose name was taken got a number, as in name~2.jpg ({self._renamed:,})."
