"""One image of a source, and what can go wrong with it."""

import os
from typing import Any, NamedTuple, TypeAlias

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.storage.filesystem import redact

Tag: TypeAlias = int | str | None
"""A label as a source states it: a class index, a class name, or none."""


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


class Entry(NamedTuple):
    """Something that a scan found, before the classes of the whole source are known.

    Beside an item's places it may have ("other",) for a file that is no image, ("link", target name),
    ("label",) for a file that holds the tag of its namesakes, and ("classes", *names).
    """

    name: str
    tag: Tag
    size: int
    version: str
    url: str
    place: tuple[Any, ...] = ()
    folder: str = ""
    """The folders of `name` that may name a class."""


class Container(NamedTuple):
    """A folder or an archive, as seen by what lists its content."""

    url: str
    version: str = ""
    prefix: str = ""
    """What the names inside start with: nothing, or a path that ends in a slash."""
    folder: str = ""

    def entry(self, name: str, size: int = 0, place: tuple[Any, ...] = (), tag: Tag = None) -> Entry:
        folder = self.folder + name.rpartition("/")[0]
        return Entry(self.prefix + name, tag, size, self.version, self.url, place, folder)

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
        return self._replace(prefix=f"{self.prefix}{stem}/", folder=f"{self.folder}{folder}/")
