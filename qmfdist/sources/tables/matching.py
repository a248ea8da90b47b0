"""Find the image that a label file means by a name."""

import posixpath
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

from qmfdist.sources import names
from qmfdist.storage import scratch

_MOST_CANDIDATES = 16


def _parts(name: str) -> list[str]:
    # macOS stores é as two characters, and everyone else types it as one.
    text = name if name.isascii() else unicodedata.normalize("NFC", name)
    parts = text.replace("\\", "/").split("/")
    return [part for part in parts if part not in ("", ".")] if "" in parts or "." in parts else parts


def _key(parts: list[str]) -> bytes:
    """The path backwards and without case, so that the paths with one ending are neighbours in an index."""
    return names.to_bytes("/".join(reversed(parts)).casefold() + "/")


def _without_suffix(parts: list[str]) -> list[str]:
    return [*parts[:-1], parts[-1].rpartition(".")[0]] if parts and names.is_image(parts[-1]) else parts


class Matcher:
    """The names of a source's images, indexed on disk. An image is known by its position."""

    def __init__(self, images: Iterable[str], root: str) -> None:
        self._root = _parts(root.casefold())
        self.db = scratch.database("CREATE TABLE images (position INTEGER PRIMARY KEY, key BLOB, name BLOB)")
        rows = (
            (n, _key(_without_suffix(_parts(name))), names.to_bytes(name)) for n, name in enumerate(images)
        )
        self.count = self.db.executemany("INSERT INTO images VALUES (?, ?, ?)", rows).rowcount
        self.db.execute("CREATE INDEX by_key ON images (key)")

    def match(self, name: str) -> tuple[int, list[tuple[int, str]]]:
        """How loose the fit is, from 0, and the images that fit so. More than one is an ambiguity.

        The name may lack its extension or leading folders, have more leading folders, or differ in case.
        """
        parts = _parts(name)
        if not parts:
            return 0, []
        if found := self._fitting(parts, whole=True):
            return 0, found
        if found := self._fitting(parts, whole=False):
            return 1, found
        for cut in range(1, len(parts)):
            if found := self._fitting(parts[cut:], whole=True):
                # Of `train/a.jpg` and `val/a.jpg`, the source `…/val` means the second.
                return 2 if self._root[-1:] == [parts[cut - 1].casefold()] else 3, found
        return 0, []

    def exactly(self, name: str) -> list[tuple[int, str]]:
        """The images that the name is the whole path of, but for case and extension."""
        return self._fitting(_parts(posixpath.normpath(name.replace("\\", "/"))) or [""], whole=True)

    def name(self, position: int) -> str:
        return names.from_bytes(
            self.db.execute("SELECT name FROM images WHERE position = ?", [position]).fetchone()[0]
        )

    def _fitting(self, parts: list[str], whole: bool) -> list[tuple[int, str]]:
        stem = _without_suffix(parts)
        key = _key(stem)
        query = "SELECT position, name FROM images WHERE key BETWEEN ? AND ?"
        rows = self.db.execute(query, (key, key if whole else key + b"\xff"))
        found = [(position, names.from_bytes(name)) for position, name in islice(rows, _MOST_CANDIDATES)]
        if len(found) == 1 and found[0][1].rpartition("/")[2] == parts[-1]:  # as nearly always
            return found
        if stem is not parts:
            suffix = _suffix(parts[-1])
            found = [image for image in found if _suffix(image[1]) == suffix]
        if len(found) > 1:
            tails = [_parts(name)[-len(parts) :] for _, name in found]
            exact = [
                i for i, tail in zip(found, tails, strict=True) if parts in (tail, _without_suffix(tail))
            ]
            return exact or found
        return found

    def names(self) -> Iterator[tuple[int, str]]:
        """Positions and names, in the order of the names."""
        rows = self.db.execute("SELECT position, name FROM images ORDER BY name")
        return ((position, names.from_bytes(name)) for position, name in rows)


def _suffix(name: str) -> str:
    suffix = posixpath.splitext(name)[1].lower()
    return {".jpeg": ".jpg", ".tiff": ".tif"}.get(suffix, suffix)
