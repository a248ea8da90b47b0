"""Lists whose lines are no plain paths: they have labels, lack extensions, or start from another folder."""

import csv
import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.tables.cells import split_spaces
from qmfdist.storage.filesystem import Location, StorageError, is_url

PROBED = 8
"""The form is told from this many lines."""
_EXTENSIONS = (
    ".jpg",
    ".JPEG",
    ".png",
    ".jpeg",
    ".JPG",
    ".PNG",
    ".webp",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".ppm",
)
_ANCESTORS = 2
_MOST_FOLDERS = 40


@dataclass(frozen=True)
class Form:
    base: Location
    column: int
    extension: str
    """The one that the first lines lack, or empty."""
    heading: str | None = None

    def file(self, line: str) -> Location | None:
        """None for the header, and for a line with no name."""
        row = cells(line)
        name = row[self.column] if self.column < len(row) else ""
        return self.find(name) if name and name != self.heading else None

    def find(self, name: str) -> Location:
        if names.is_image(name) or not self.extension:
            return _join(self.base, name)
        choices = [_join(self.base, name + each) for each in dict.fromkeys([self.extension, *_EXTENSIONS])]
        return next(filter(_is_file, choices), choices[0])


def cells(line: str) -> list[str]:
    line = line.strip()
    if line.startswith("{"):
        with suppress(ValueError, RecursionError, AttributeError):
            record = json.loads(line)
            return [
                value
                for _, value in sorted(record.items())
                if isinstance(value, str) and names.is_image(value)
            ]
    spaced = split_spaces(line, numbers_apart=True)
    if (mark := re.search(r"[\t,;|]", line)) and not (
        spaced and names.is_image(spaced[0]) and mark[0] not in spaced[0]
    ):
        with suppress(csv.Error):
            return [cell.strip() for cell in next(csv.reader([line], delimiter=mark[0]))]
    return spaced


def find_form(source: Location, lines: Sequence[str]) -> Form | None:
    """The column, folder and extension with which these first lines name files."""
    rows = [cells(line) for line in lines]
    for bases in _folders_near(source.parent):
        forms = list(filter(None, (_form_under(base, rows) for base in bases)))
        likely = [form for form in forms if words.is_plain(form.base.name)] or forms
        likely = [form for form in likely if not words.names_masks(form.base.name)] or likely
        split = words.split_kind(source.name)
        likely = [form for form in likely if split and words.split_kind(form.base.name) == split] or likely
        if len(likely) > 1:
            raise QmfdistError(
                f"{source}: its names fit the images of both {likely[0].base} and {likely[1].base}; "
                "give the folder as SRC and the list as --labels"
            )
        if likely:
            return likely[0]
    return None


def _folders_near(folder: Location) -> Iterator[list[Location]]:
    """The folder, then those in it; then those above it, and their folders of images.

    Any other folder up there is as likely another dataset.
    """
    for height in range(_ANCESTORS + 1):
        yield [folder]
        yield _children(folder, any_name=not height)
        if folder.parent.url == folder.url or folder.parent.url.endswith((":", ":/")):
            return
        folder = folder.parent


def _children(folder: Location, any_name: bool) -> list[Location]:
    with suppress(StorageError):
        listed = folder.retry(lambda: folder.fs.ls(folder.path, detail=True))
        found = sorted(
            posixpath.basename(each["name"].rstrip("/")) for each in listed if each["type"] != "file"
        )
        wanted = [
            name
            for name in found
            if (len(words.words(name)) <= 2 and words.IMAGE_FOLDERS & set(words.words(name)))
            or words.is_only_split(name)
        ]
        return [folder / name for name in (found if any_name and len(found) <= _MOST_FOLDERS else wanted)]
    return []


def _form_under(base: Location, rows: Sequence[list[str]]) -> Form | None:
    """Most lines must fit, so that a stray file of the same name leads nowhere."""
    width = max(map(len, rows), default=0)
    spelt = [n for n in range(width) if any(names.is_image(row[n]) for row in rows if n < len(row))]
    for column in spelt or range(min(width, 1)):
        found = [row[column] if column < len(row) else "" for row in rows]
        for extension in [""] if spelt else _EXTENSIONS:
            if not any(name and _is_file(_join(base, name + extension)) for name in found[:3]):
                continue
            form = Form(base, column, extension)
            there = [bool(name) and _is_file(form.find(name)) for name in found]
            if 2 * sum(there) >= len(rows):
                is_header = not there[0] and not names.is_image(found[0]) and not re.search(r"\d", found[0])
                return Form(base, column, extension, found[0] if is_header else None)
    return None


def _join(base: Location, name: str) -> Location:
    name = name if is_url(name) else name.replace("\\", "/")
    if is_url(name) or (name.startswith("/") and base.is_local and _is_file(Location(name))):
        return Location.parse(name, base.options)
    joined = base / posixpath.normpath(name.lstrip("/"))  # Places365 starts its relative names with a slash
    return Location.parse(joined.url, base.options)


def _is_file(location: Location) -> bool:
    with suppress(StorageError, ValueError):
        return location.stat() is not None
    return False
