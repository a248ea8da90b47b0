"""The images that a benchmark or a comparison runs on."""

from collections.abc import Sequence
from dataclasses import dataclass

from qmfdist.errors import QmfdistError
from qmfdist.jobs import sampling
from qmfdist.sources import Geometry, Item, Source


@dataclass(frozen=True)
class Selection:
    source: Source
    geometry: Geometry
    items: Sequence[Item]
    available: int
    classes: Sequence[str]
    notes: Sequence[str]

    @classmethod
    def draw(cls, source: Source, geometry: Geometry, limit: int, seed: int = 0) -> "Selection":
        """A seeded sample of up to `limit` images."""
        listing = source.scan()
        items = sampling.sample(listing, limit, seed)
        return cls(source, geometry, items, len(listing), listing.classes, listing.notes)

    def require_some(self, skipped: dict[str, str]) -> None:
        if len(skipped) == len(self.items):
            name, cause = next(iter(skipped.items()))
            raise QmfdistError(f"no image of {self.source} could be used; the first is {name}: {cause}")

    def record(self, skipped: dict[str, str]) -> dict[str, object]:
        """What every result says of its images."""
        return {
            "source": str(self.source),
            "geometry": self.geometry.to_json(),
            "images": len(self.items) - len(skipped),
            "available": self.available,
            "skipped": len(skipped),
            "skipped_images": skipped,
        }
