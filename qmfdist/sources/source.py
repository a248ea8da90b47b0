"""A description of where the images are."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from qmfdist.codecs.base import Pixels
from qmfdist.errors import UsageError
from qmfdist.sources.containers.reader import check_visible, read_items
from qmfdist.sources.containers.samples import Raw, read_samples
from qmfdist.sources.containers.spreading import Map
from qmfdist.sources.item import BadImage, Item
from qmfdist.sources.listing import Listing
from qmfdist.sources.pixels.geometry import Geometry
from qmfdist.sources.pixels.loading import load_image
from qmfdist.sources.reading import Reading
from qmfdist.sources.scan import scan
from qmfdist.storage.filesystem import Location, redact

Path: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Source:
    """Small and picklable: the driver calls `scan`, and workers call `read` or `images` on its items."""

    urls: tuple[str, ...]
    labels: str | None = None
    label_map: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    reading: Reading = field(default_factory=Reading)

    @classmethod
    def parse(
        cls,
        src: Path | Iterable[Path],
        *,
        labels: Path | None = None,
        label_map: Path | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **reading: Any,
    ) -> "Source":
        """Make paths absolute, so that they mean the same on a worker. Nothing is read yet.

        The other keywords are those of `Reading`.
        """
        if labels is not None and (reading.get("no_labels") or reading.get("class_level") is not None):
            raise UsageError("--labels excludes --no-labels and --class-level")
        paths = [src] if isinstance(src, str | os.PathLike) else list(src)
        if not paths:
            raise UsageError("the list of sources is empty")
        return cls(
            tuple(Location.parse(path).url for path in paths),
            None if labels is None else Location.parse(labels).url,
            None if label_map is None else Location.parse(label_map).url,
            dict(storage_options or {}),
            Reading.of(**reading),
        )

    def to_json(self) -> dict[str, Any]:
        """A record with no storage options and no passwords, fit to be written to a store."""
        return {
            "urls": [redact(url) for url in self.urls],
            "labels": self.labels and redact(self.labels),
            "label_map": self.label_map and redact(self.label_map),
        } | ({"reading": reading} if (reading := self.reading.to_json()) else {})

    @classmethod
    def from_json(
        cls, record: Mapping[str, Any], storage_options: Mapping[str, Any] | None = None
    ) -> "Source":
        files = record.get("labels"), record.get("label_map")
        return cls(
            tuple(record["urls"]),
            *files,
            dict(storage_options or {}),
            Reading.of(**record.get("reading", {})),
        )

    def for_format(self, version: int) -> "Source":
        """The source as a store of this format reads it."""
        if version > 1:
            return self
        if given := self.reading.to_json():
            flag = next(iter(given)).replace("_", "-")
            raise UsageError(
                f"--{flag} needs a store of format 2, and this one has format 1; compress to a new store"
            )
        return replace(self, reading=Reading(format1=True))

    def __str__(self) -> str:
        more = f" and {len(self.urls) - 1:,} more" if len(self.urls) > 1 else ""
        return redact(self.urls[0]) + more

    def __repr__(self) -> str:
        return f"Source({str(self)!r})"

    def scan(
        self,
        *,
        classes: Sequence[str] = (),
        progress: Callable[[int], None] | None = None,
        workers: Map | None = None,
        store: str | None = None,
    ) -> Listing:
        """List the images, with one pass over the storage and in constant memory.

        `classes` are those of a store that is being added to: they keep their indices. `progress` gets the
        number of images found so far. `workers`, a cluster's `map`, lists archives and large folders.
        `store` is the URL of the store that is being written. A source with no image is an error.
        """
        labels, label_map = (
            Location(url, self.options) if url else None for url in (self.labels, self.label_map)
        )
        locations = [Location(url, self.options) for url in self.urls]
        return scan(locations, labels, label_map, self.reading, classes, progress, workers, store)

    def check(self, item: Item) -> None:
        """Raise, with one request, unless this process sees the item's file as it was listed."""
        check_visible(item, self.options)

    def read(self, items: Iterable[Item]) -> Iterator[bytes | BadImage]:
        """Each item's file, in order, read ahead where storage is remote. Keep items in listing order.

        What will never be readable is yielded as a BadImage. What is no fault of the image is raised:
        PassingError, another StorageError, or SourceChanged.
        """
        return read_items((item._replace(parts=()) if item.parts else item for item in items), self.options)

    def samples(self, items: Sequence[Item]) -> Iterator[Raw]:
        """As `read`, but each image with its fields."""
        return read_samples(items, self.options)

    def images(self, items: Iterable[Item], geometry: Geometry | None = None) -> Iterator[Pixels | BadImage]:
        """`read`, then `load_image`."""
        for data in self.read(items):
            try:
                yield data if isinstance(data, BadImage) else load_image(data, geometry)
            except BadImage as error:
                yield error
