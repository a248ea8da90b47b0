"""Fills one batch: each sample's pixels go straight to their place, and its other fields are gathered."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.crops import Crop, crop_decoding, has_regions, scale_crop
from qmfdist.codecs.floats import to_floats
from qmfdist.errors import DecodeError, UsageError
from qmfdist.loading.fields import Choice
from qmfdist.loading.framing import Framing
from qmfdist.sources.imagenet import CHANNEL_STATISTICS
from qmfdist.sources.pixels.rasters import could_be_raster
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

IMAGE, CROP = "image", "crop"
"""The fields that the loader makes itself."""
_SEARCHED = 4096

Allocate = Callable[[tuple[int, ...], type[np.generic]], NDArray[Any]]


class Pick(NamedTuple):
    """A sample that was chosen for a batch."""

    number: int
    sample: Sample
    size: tuple[int, int]
    draws: Sequence[float]


def normalisation(given: bool | Sequence[Sequence[float]]) -> NDArray[np.float32] | None:
    """For each channel, the factor and the offset that turn a byte into its float."""
    if given is False or given is None:
        return None
    try:
        mean, deviation = (
            np.broadcast_to(np.asarray(each, float), 3)
            for each in (CHANNEL_STATISTICS if given is True else given)
        )
    except (TypeError, ValueError):
        mean = deviation = np.zeros(3)
    if not (deviation > 0).all():
        raise UsageError(
            f"normalize must be True, or a mean and a deviation above 0 for each channel, not {given!r}"
        )
    return np.array([1 / (255 * deviation), -mean / deviation], np.float32)


def blank_masks(store: Dataset, others: Choice | None, framing: Framing) -> dict[str, NDArray[Any]]:
    """For each mask that has a number for `missing`, one as a batch holds it.

    So a batch in which no sample has the mask keeps its shape.
    """
    fields = others.filled_with_numbers() if others else {}
    masks = {name: _first_mask(store, field, framing) for name, field in fields.items()}
    return {name: mask for name, mask in masks.items() if mask is not None}


def _first_mask(store: Dataset, field: str, framing: Framing) -> NDArray[Any] | None:
    """None unless the first sample that has this field has a mask there."""
    index = next((n for n in range(min(len(store), _SEARCHED)) if field in store.fields(n)), None)
    if index is None or not isinstance(value := store.fields(index)[field], np.ndarray):
        return None
    height, width = store.size(index)
    native = value.astype(value.dtype.newbyteorder("="))
    return framing.follow(native, height, width, Crop((0, 0, width, height)))


@dataclass(frozen=True)
class Filler:
    names: tuple[str, ...]
    others: Choice | None
    """The fields other than the image and its crop."""
    framing: Framing
    only_size: bool
    """Whether every image must have the batch's size already."""
    planar: bool
    affine: NDArray[np.float32] | None
    blanks: Mapping[str, NDArray[Any]]
    """What stands for a missing mask; see `blank_masks`."""

    @property
    def names_pixels(self) -> bool:
        return IMAGE in self.names or bool(self.others and self.others.stored)

    def images(self, count: int, allocate: Allocate) -> NDArray[Any]:
        height, width = self.framing.size
        shape = (3, height, width) if self.planar else (height, width, 3)
        return allocate(
            (count if IMAGE in self.names else 0, *shape), np.uint8 if self.affine is None else np.float32
        )

    def fill(self, store: Dataset, picks: Sequence[Pick], images: NDArray[Any]) -> list[dict[str, Any]]:
        """Write the samples' images in turn, and give their other values.

        Each step is done for all samples before the next. A decoding empties the processor's caches, and
        Python that runs between two of them takes several times as long.
        """
        crops = [self._crop(pick) for pick in picks]
        if len(images):
            pixels = images if self.affine is None else np.empty(images.shape, np.uint8)
            self._decode(store, picks, crops, pixels)
            if self.affine is not None:
                for source, target in zip(pixels, images, strict=True):
                    to_floats(source.reshape(-1), self.affine, self.planar, target.reshape(-1))
        return [self._values(pick, crop) for pick, crop in zip(picks, crops, strict=True)]

    def _crop(self, pick: Pick) -> Crop:
        height, width = pick.size
        if self.only_size and self.names_pixels and pick.size != self.framing.size:
            raise UsageError(
                f"{pick.sample.name} is {width}×{height}, unlike the first image; give the loader a size"
            )
        return self.framing.of(height, width, pick.draws)

    def _decode(self, store: Dataset, picks: Sequence[Pick], crops: Sequence[Crop], pixels: Pixels) -> None:
        decodings = []
        try:
            for pick, crop, out in zip(picks, crops, pixels, strict=True):
                decodings.append((pick, self._decoding(store, pick, crop, out)))
            for pick, decoding in decodings:  # noqa: B007
                decoding()
        except DecodeError as error:
            raise DecodeError(f"{pick.sample.name}: {error}") from None

    def _decoding(self, store: Dataset, pick: Pick, crop: Crop, out: Pixels) -> Callable[[], None]:
        data = pick.sample.encoded
        if has_regions(data):
            return crop_decoding(data, pick.sample.model, pick.size, crop, self.planar, out)
        return lambda: scale_crop(store.decode(data), crop, self.planar, out)

    def _values(self, pick: Pick, crop: Crop) -> dict[str, Any]:
        values = {}
        if self.others:
            values = dict(zip(self.others.names, self.others.values(pick.sample, pick.number), strict=True))
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                values[name] = self._followed(name, value, pick, crop)
            elif isinstance(value, int | float) and name in self.blanks:
                values[name] = np.full_like(self.blanks[name], value)
        if CROP in self.names:
            values[CROP] = np.array([*crop.box, crop.mirror], np.float32)
        return values

    def _followed(self, name: str, array: NDArray[Any], pick: Pick, crop: Crop) -> NDArray[Any]:
        followed = self.framing.follow(array, *pick.size, crop)
        if followed is None and could_be_raster(array.shape):
            warnings.warn(
                f"some arrays of {name} have another shape than their images, so they are not cropped or "
                "flipped with them; the field `crop` says what was done to each image",
                stacklevel=1,
            )
        return array if followed is None else followed

    def collate(self, images: NDArray[Any], rows: Sequence[dict[str, Any]]) -> tuple[Any, ...]:
        return tuple(
            images if name == IMAGE else _column(name, [row[name] for row in rows]) for name in self.names
        )


def _column(name: str, values: list[Any]) -> Any:
    """Numbers, and arrays of one shape, become an array. All else stays a list."""
    if name in ("label", "index"):
        return np.array(values, np.int64)
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    if not values or not all(isinstance(value, int | float | np.ndarray) for value in values):
        return values
    if not arrays:
        return np.array(values)
    if len({array.shape for array in arrays}) > 1:
        return values
    # A number among masks is what `missing` gives.
    return np.stack(
        [value if isinstance(value, np.ndarray) else np.full_like(arrays[0], value) for value in values]
    )
