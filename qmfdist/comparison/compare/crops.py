"""On a worker: the same part of an image under each codec, at one rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qmfdist.codecs import rate
from qmfdist.codecs.api import bits_per_pixel
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.error import psnr
from qmfdist.comparison.compare.entrant import Entrant
from qmfdist.sources import BadImage, Geometry, Item, Source

SIDE = 160


class Crop(NamedTuple):
    """The rate and the PSNR are those of the whole image. The original has neither."""

    label: str
    pixels: Pixels
    bpp: float | None = None
    psnr: float | None = None


def busiest(pixels: Pixels) -> tuple[slice, slice]:
    """The window with the most detail, among those of a coarse grid."""
    tops, lefts = (np.linspace(0, max(side - SIDE, 0), 7).astype(int) for side in pixels.shape[:2])
    windows = [(slice(top, top + SIDE), slice(left, left + SIDE)) for top in tops for left in lefts]

    def detail(window: tuple[slice, slice]) -> int:
        green = pixels[window][::2, ::2, 1].astype(int)
        return int(sum(abs(np.diff(green, axis=axis)).sum() for axis in (0, 1)))

    return max(windows, key=detail)


@dataclass(frozen=True)
class Cropper:
    source: Source
    geometry: Geometry
    entrants: Sequence[Entrant]
    bpp: float

    def __call__(self, item: Item) -> list[Crop]:
        (pixels,) = self.source.images([item], self.geometry)
        if isinstance(pixels, BadImage):
            return []
        window = busiest(pixels)
        crops = [Crop("original", pixels[window].copy())]
        for entrant in self.entrants:
            size, pictures = entrant.round_trip(pixels, self._quality(entrant.codec, pixels))
            for label, picture in pictures.items():
                crops.append(
                    Crop(label, picture[window].copy(), bits_per_pixel(size, pixels), psnr(pixels, picture))
                )
        return crops

    def _quality(self, codec: Codec, pixels: Pixels) -> float:
        return rate.for_image(
            codec, lambda q: bits_per_pixel(len(codec.encode(pixels, q)), pixels), self.bpp
        ).quality
