"""One image of a source, and what can go wrong with it."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.storage.filesystem import redact

Tag: TypeAlias = int | str | None
"""A label as a source states it: a class index, a class name, or none."""


Part: TypeAlias = tuple[str, str, Any]
"""A field of an item: its name, how to get it, and what from. The ways are:

- "cell", with the value itself
- "column" and the other ways of `containers.row_fields`, with the name of a column in the item's own row
- "text", "json", "array" and "bytes", with a file of that kind as a plain tuple of `Item`
"""
LABEL_FILE = "/label"
"""The name of the field that keeps a `.cls` file. No field of a source has a slash in its name."""
SPLIT_COLUMN = "split column"
"""The way of the column that gave a row its split, which overrules folders and lists."""
FILE_KINDS = ("text", "json", "array", "bytes")


CLUTTER = "hidden, or made by an operating system or a tool"


class BadImage(QmfdistError):
    """This image will never load, however often it is tried. The message is the cause, without the name."""


class SourceChanged(QmfdistError):
    """A file is no longer what was listed."""


class Item(NamedTuple):
    """All that a worker needs to read one image, beside the source's storage options."""

    name: str
    """The path relative to the source, unique in it. Bytes that are not UTF-8 are lone surrogates."""
    label: int | None
    size: int
    """Bytes of the image file. For Parquet, the mean of its row group."""
    version: str
    """The version stamp of the file at `url`."""
    url: str
    place: tuple[Any, ...] = ()
    """Empty where `url` is the image. Otherwise a kind of container, then what its reader needs."""
    split: str | None = None
    parts: tuple[Part, ...] = ()

    @property
    def extras(self) -> str:
        return extras(self.split, self.parts)


def extras(split: str | None, parts: tuple[Part, ...]) -> str:
    """A text that changes with an item's split and fields, but not when the source is moved."""
    if split is None and not parts:
        return ""
    stamps = [(name, how, what[:4] if how in FILE_KINDS else what) for name, how, what in parts]
    return ascii((split, sorted(stamps, key=itemgetter(0)) if len(stamps) > 1 else stamps))


class Entry(NamedTuple):
    """Something that a scan found, before the source is understood. It starts as an `Item` does."""

    name: str
    tag: Tag
    size: int
    version: str
    url: str
    place: tuple[Any, ...] = ()
    """As an item's, or ("link", the target's name) until that is followed."""
    split: str | None = None
    """The split that the name of its archive suggests."""
    parts: tuple[Part, ...] = ()
    folder: str = ""
    """The folders of `name` that may name a class or a split."""
    role: str = "image"
    """What it is, if no image:

    - "other", any other file; "folder"; "archive", which comes before its members
    - "attachment", a file that is known to belong to no image
    - "left out", "note", "classes" and "labels", whose `place` holds a cause, a sentence, the class names
      and the name of the column of labels
    """

    @property
    def kind(self) -> str:
        """The kind of its place."""
        return str(self.place[0]) if self.place else "file"

    def item(self) -> Item:
        return Item(self.name, None, self.size, self.version, self.url, self.place)


as_entry: Callable[[Iterable[Any]], Entry] = partial(tuple.__new__, Entry)
as_item: Callable[[Iterable[Any]], Item] = partial(tuple.__new__, Item)
"""These take all the fields, unchecked, and are three times as fast as the classes."""


class Container(NamedTuple):
    """A folder or an archive, as seen by what lists its content."""

    url: str
    version: str = ""
    prefix: str = ""
    """What the names inside start with: nothing, or a path that ends in a slash."""
    folder: str = ""
    split: str | None = None
    steps: tuple[tuple[Any, ...], ...] = ()
    """How to reach an archive that lies inside others."""

    def entry(
        self, name: str, size: int = 0, place: tuple[Any, ...] = (), tag: Tag = None, role: str = "image"
    ) -> Entry:
        folder = self.folder + name.rpartition("/")[0]
        if self.steps and place and place[0] in ("tar", "stream", "zip"):
            place = ("nested", self.steps, place)
        return as_entry(
            (self.prefix + name, tag, size, self.version, self.url, place, self.split, (), folder, role)
        )

    def left_out(self, name: str, cause: str) -> Entry:
        return self.entry(name, place=(cause,), role="left out")

    def clutter(self, name: str) -> Entry:
        """A file of an operating system or a tool, under the name of its hidden folder if it is in one."""
        *folders, _ = name.split("/")
        hidden = next((n for n, folder in enumerate(folders, 1) if names.is_clutter_folder(folder)), None)
        return self.left_out("/".join(folders[:hidden]) + "/" if hidden else name, CLUTTER)

    def note(self, sentence: str) -> Entry:
        return self.entry("", place=(sentence,), role="note")

    def fault(self, name: str, cause: str) -> Entry:
        """An entry for what is already known to be unreadable, so that a job records it as skipped."""
        return self.entry(name, place=("fault", cause))._replace(folder="")

    def damaged(self, cause: str) -> Entry:
        """A fault of the archive itself, under the archive's own name."""
        name = self.prefix.rstrip("/") or os.path.basename(redact(self.url))
        return self._replace(prefix="").fault(name, cause)

    def inside(self, archive: str) -> "Container":
        """The archive of this name within this container. It stands for a folder."""
        stem = names.archive_stem(archive)
        folder = stem.rpartition("/")[0] if names.is_shard(archive) else stem
        split = words.split_word(stem.rpartition("/")[2]) or self.split
        return self._replace(prefix=f"{self.prefix}{stem}/", folder=f"{self.folder}{folder}/", split=split)
