"""One sample of a store: its image, its label, its split and its fields."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from qmfdist.codecs import decode
from qmfdist.codecs.base import Pixels
from qmfdist.codecs.registry import PAPER_MAGIC, QMF_MAGIC, SVD_MAGIC
from qmfdist.store.values import PLACEMENT, Value

if TYPE_CHECKING:
    from qmfdist.sources.pixels.placement import Placement


class Fields(Mapping[str, Any]):
    """A sample's fields by name. Each is fetched and checked when it is asked for, and not before."""

    def __init__(self, names: tuple[str, ...] = (), fetch: Callable[[str], Value] | None = None) -> None:
        self._names, self._fetch = names, fetch

    def __getitem__(self, name: str) -> Any:
        if name not in self or (value := self.stored(name)) is None:
            raise KeyError(name)
        return value.read()

    def __contains__(self, name: object) -> bool:
        return name in self._names and "/" not in str(name)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._names if "/" not in name)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<fields {list(self)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the way to the store, which may need a secret key."""
        return Fields, (self._names, {name: self.stored(name) for name in self._names}.get)

    def stored(self, name: str) -> Value | None:
        """The value as it is stored, also of a field that the store keeps for itself."""
        return self._fetch(name) if self._fetch and name in self._names else None


NO_FIELDS = Fields()


@dataclass(frozen=True)
class Sample:
    """The label and the split are None where there is none."""

    name: str
    label: int | None
    encoded: bytes = field(repr=False)
    model: bytes | None = field(default=None, repr=False)
    split: str | None = None
    fields: Fields = field(default_factory=lambda: NO_FIELDS, compare=False)
    exact: bool = field(default=False, repr=False)
    """Whether `encoded` is the source's file, untouched."""
    geometry: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fields": NO_FIELDS} | state)  # a pickle may be older than fields

    @cached_property
    def image(self) -> Pixels:
        """The H×W×3 `uint8` pixels, decoded on first use."""
        if self.exact and is_source_file(self.encoded):
            return load_exact(self.encoded, self.geometry or {})
        return decode(self.encoded, model=self.model)

    @cached_property
    def placement(self) -> "Placement | None":
        """How the source's image was turned, scaled and cut. None where it was not.

        A store with no field and no attachment has no coordinates to map, and does not record it.
        """
        from qmfdist.sources.pixels.placement import Placement

        value = self.fields.stored(PLACEMENT)
        return value and Placement.from_json(value.read())


def is_source_file(data: bytes) -> bool:
    """In a store that keeps source files: whether Pillow is to read these bytes."""
    return bool(data) and data[0] not in (QMF_MAGIC, PAPER_MAGIC, SVD_MAGIC)


def load_exact(data: bytes, geometry: Mapping[str, Any]) -> Pixels:
    """An untouched file's pixels: converted as the store's other images were, but at their own size."""
    from qmfdist.sources.pixels.geometry import Geometry
    from qmfdist.sources.pixels.loading import load_image

    return load_image(data, Geometry.from_json(geometry).unscaled())
