"""Sorts a scan's entries into images and other files, on disk, with unique names and links followed."""

import marshal
import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.containers.contents import MOST_PREVIEWS
from qmfdist.sources.containers.discover import Found
from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.item import Entry, as_entry
from qmfdist.sources.plan.leftovers import LeftOut
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location

_SCHEMA = """
CREATE TABLE image (name BLOB PRIMARY KEY, content BLOB) WITHOUT ROWID;
CREATE TABLE other (name BLOB PRIMARY KEY, content BLOB, times INT) WITHOUT ROWID;
CREATE TABLE renamed (stem BLOB, new BLOB);
CREATE INDEX by_stem ON renamed (stem);
"""
_ILLUSTRATIONS = words.ILLUSTRATIONS | words.IMAGE_FOLDERS
_PROBED = 4
_LARGEST_PROBED = 64 << 20


class Inventory:
    def __init__(
        self, found: Found, entries: Iterable[Entry], progress: Callable[[int], None] | None
    ) -> None:
        self.found, self._progress = found, progress
        self.left_out = LeftOut()
        self.notes: list[str] = []
        self.classes: tuple[str, ...] = ()
        """The names that the source gives to its own class indices."""
        self.label_column: str | None = None
        self.folders: set[str] = set()
        """Folders that may be empty."""
        self.attachments = scratch.Spool(())
        """Files that are known to belong to no image."""
        self.readable = self._renamed = 0
        self._db = scratch.database(_SCHEMA)
        self._has_links = False
        self._others = scratch.Spool(())
        self._archives = scratch.Spool(())
        self._images = scratch.Spool(self._sift(entries))
        if self._renamed:
            self.notes.append(
                f"Images whose name was taken got a number, as in name~2.jpg ({self._renamed:,})."
            )

    def close(self) -> None:
        self._db.close()

    def images(self) -> Iterator[Entry]:
        """Also those that are known to be unreadable, which a job records as skipped."""
        entries = map(as_entry, self._images)
        return map(self._followed, entries) if self._has_links else entries

    def rows(self) -> scratch.Spool:
        """The `images` as plain tuples."""
        return scratch.Spool(self.images()) if self._has_links else self._images

    def others(self) -> Iterator[Entry]:
        for row in self._others:
            entry, times = as_entry(row[:-1]), row[-1]
            if times == 1 and not entry.place:
                yield entry
                continue
            entry = entry if times == 1 else entry._replace(name=self._later_name(entry.name, times))
            entry = self._followed(entry) if entry.kind == "link" else entry
            if entry.kind == "fault":
                self.left_out.add(entry.name, "it is a link to no file in the archive")
            else:
                yield entry

    @property
    def has_others(self) -> bool:
        return bool(self._others)

    def settle_previews(self) -> None:
        """A folder with a few loose images has had its archives opened. One or the other is the dataset."""
        if self.found.kind != "folder" or not self._archives:
            return
        loose = [image for image in islice(self.images(), MOST_PREVIEWS) if not image.place]
        if not loose:
            return
        stems = {_stem(image.name) for image in loose}
        packed = (image for image in self.images() if image.place and image.kind != "fault")
        counts = Counter(_stem(image.name) in stems for image in packed)
        archives = [as_entry(row) for row in self._archives]
        illustrate = _may_illustrate(loose, archives)
        if illustrate and not counts[True] and counts[False] > len(loose):
            self._others.extend((*image._replace(role="other"), 1) for image in loose)
            self._images = scratch.Spool(image for image in self.images() if image.place)
            self.notes.append(
                f"The samples are the images in the archives. Those beside them, such as {loose[0].name}, "
                "are kept as attachments."
            )
            return
        shut = {archive.url for archive in archives}
        others = scratch.Spool(row for row in self._others if as_entry(row[:-1]).url not in shut)
        others.extend((*archive._replace(role="other"), 1) for archive in archives)
        self._images = scratch.Spool(image for image in self.images() if image.url not in shut)
        self._others, self.classes, self.label_column, self.folders = others, (), None, set()

    def find_unnamed_images(self) -> None:
        """Where no name is an image's, files of an extension that proves to hold images are the images."""
        from qmfdist.sources.pixels.looks import inspect

        probes: dict[str, list[Entry]] = {}
        for file in self.others():
            if len(probes) < 100 and 0 < file.size < _LARGEST_PROBED and not names.archive_kind(file.name):
                alike = probes.setdefault(_extension(file.name), [])
                alike += [file] * (len(alike) < _PROBED)
        extensions = set()
        for extension, files in probes.items():
            read = read_items([file.item() for file in files], self.found.root.options)
            if 2 * sum(isinstance(data, bytes) and bool(inspect(data)) for data in read) > len(files):
                extensions.add(extension)
        files_now = scratch.Spool(self.others())
        promoted = (row for row in files_now if _extension(row[0]) in extensions)
        before = len(self._images)
        self._images.extend(as_entry(row)._replace(role="image") for row in promoted)
        self._others = scratch.Spool((*row, 1) for row in files_now if _extension(row[0]) not in extensions)
        self.readable = len(self._images) - before

    def _sift(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        in_folder = self.found.kind == "folder"
        for number, entry in enumerate(entries, 1):
            role = entry.role
            if role == "image":
                if in_folder and not entry.place:
                    self.readable += 1
                    yield entry
                elif unique := self._unique(entry):
                    self.readable += unique.kind != "fault"
                    yield unique
            elif role == "other":
                if times := 1 if in_folder and not entry.place else self._times(entry):
                    self._others.append((*entry, times))
            else:
                self._note(entry)
            if self._progress and number % 1000 == 0:
                self._progress(self.readable)

    def _note(self, entry: Entry) -> None:
        if entry.role == "archive":
            self._archives.append(entry)
        elif entry.role == "attachment":
            self.attachments.append(entry)
        elif entry.role == "folder":
            self.folders.add(entry.folder)
        elif entry.role == "left out":
            self.left_out.add(entry.name, entry.place[0])
        elif entry.role == "labels":
            self.label_column = entry.place[0]
        elif entry.role == "classes":
            if self.classes and self.classes != entry.place:
                raise QmfdistError(f"{Location(entry.url)} names other classes than the files before it")
            self.classes = entry.place
        elif entry.place[0] not in self.notes and len(self.notes) < 20:
            self.notes.append(entry.place[0])

    def _unique(self, entry: Entry) -> Entry | None:
        """None for a file that two patterns matched. Another image of the same name becomes `name~2.jpg`."""
        self._has_links |= entry.kind == "link"
        content = (entry.size, entry.url, entry.place)
        name, packed = entry.name, marshal.dumps(content)
        insert = "INSERT OR IGNORE INTO image VALUES (?, ?)"
        stem, suffix = entry.name, ""
        while not self._db.execute(insert, (names.to_bytes(name), packed)).rowcount:
            if self._content("image", name) == content:
                return None
            self._renamed += 1
            stem, suffix = posixpath.splitext(entry.name)
            name = f"{stem}~{self._renamed + 1}{suffix}"
        if name is entry.name:
            return entry
        row = names.to_bytes(stem), names.to_bytes(name.removesuffix(suffix))
        self._db.execute("INSERT INTO renamed VALUES (?, ?)", row)
        return entry._replace(name=name)

    def _times(self, entry: Entry) -> int:
        """How many files have had this name so far; 0 for a file that two patterns matched."""
        content, name = (entry.size, entry.url, entry.place), names.to_bytes(entry.name)
        if self._db.execute(
            "INSERT OR IGNORE INTO other VALUES (?, ?, 1)", (name, marshal.dumps(content))
        ).rowcount:
            return 1
        if self._content("other", entry.name) == content:
            return 0
        self._db.execute("UPDATE other SET times = times + 1 WHERE name = ?", (name,))
        return int(self._db.execute("SELECT times FROM other WHERE name = ?", (name,)).fetchone()[0])

    def _later_name(self, name: str, times: int) -> str:
        """The second `a.txt` gets the number that the second `a.jpg` got."""
        stem, suffix = posixpath.splitext(name)
        query = "SELECT new FROM renamed WHERE stem = ? ORDER BY rowid LIMIT 1 OFFSET ?"
        row = self._db.execute(query, (names.to_bytes(stem), times - 2)).fetchone()
        return (names.from_bytes(row[0]) if row else f"{stem}~again{times}") + suffix

    def _followed(self, entry: Entry) -> Entry:
        for _ in range(8):
            if entry.kind != "link":
                return entry
            if target := self._content("image", entry.place[1]) or self._content("other", entry.place[1]):
                entry = entry._replace(size=target[0], place=target[2])
        if entry.kind != "link":
            return entry
        return entry._replace(place=("fault", "it is a link to no image in the archive"))

    def _content(self, table: str, name: str) -> tuple[int, str, tuple[object, ...]] | None:
        row = self._db.execute(
            f"SELECT content FROM {table} WHERE name = ?", (names.to_bytes(name),)
        ).fetchone()
        return marshal.loads(row[0]) if row else None


def _may_illustrate(images: list[Entry], archives: list[Entry]) -> bool:
    """Whether each image is in the dataset's root or in a folder such as `assets`.

    The root is the deepest folder that holds them all, since SRC may be a folder above it.
    """
    folders = [posixpath.dirname(entry.name).lstrip("/") for entry in (*images, *archives)]
    root = posixpath.commonpath(folders)
    return all(
        folder == root or _ILLUSTRATIONS & set(words.words(folder)) for folder in folders[: len(images)]
    )


def _stem(name: str) -> str:
    return posixpath.splitext(posixpath.basename(name))[0]


def _extension(name: str) -> str:
    extension = posixpath.splitext(name)[1].lower()
    return extension if extension[1:].isalpha() else ""
