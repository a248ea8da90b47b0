"""On a worker: the points of one image's curves, from few encodes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from qmfdist.codecs import rate
from qmfdist.codecs.api import bits_per_pixel
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.error import psnr
from qmfdist.codecs.ssim import ssim
from qmfdist.comparison.compare.entrant import Entrant
from qmfdist.errors import QmfdistError
from qmfdist.sources import BadImage, Geometry, Item, Source

_OVERSHOOT = 0.08  # in log(bpp): aim past each end, so that one encode mostly settles it
_WIDEST_GAP = 1.45  # in planned gaps
_WIDEST_PSNR_GAP = 3.0  # near its floor a codec loses decibels at an almost constant rate
_FINEST_QUALITY = 0.25


class Point(NamedTuple):
    quality: float
    bpp: float
    psnr: float
    ssim: float
    pixels: int


Points: TypeAlias = dict[str, list[Point]]
"""One image's points under each label, by rising quality."""


def walk(codec: Codec, measure: Callable[[float], Point], span: tuple[float, float], count: int) -> None:
    """Measure about `count` qualities, even in log(bpp), that cover the span as far as the codec can.

    No rate has to be hit, so no encode is spent on a search: each one is a point of the curve.
    """
    low, high = map(math.log, span)
    gap = (high - low + 2 * _OVERSHOOT) / (count - 1)
    steps = codec.steps()
    points = [measure(rate.nearest_step(codec, codec.default_quality / 2))]
    while len(points) < 3 * count + 6:
        wishes = (
            _extension(points, low, high, gap),
            _extension(points[::-1], high, low, -gap),
            *_fillings(points, span, gap),
        )
        qualities = (rate.between(*wish, steps) for wish in wishes if wish)
        if (quality := next((each for each in qualities if each is not None), None)) is None:
            break
        points = sorted([*points, measure(quality)])


_Wish: TypeAlias = tuple[float, float, float]
"""A quality, and the two that the choice must lie strictly between."""


def _extension(points: Sequence[Point], near: float, far: float, gap: float) -> _Wish | None:
    """The next quality past the last point, toward the log(bpp) `far`. The sign of `gap` is the direction."""
    last = points[-1]
    reached = math.log(last.bpp)
    if (far - reached) / gap <= 0:
        return None
    if (far - reached) / gap < 1.2:
        target = far + math.copysign(_OVERSHOOT, gap)
    else:
        target = near if (near - reached) / gap > 1 else reached + gap
    slope = rate.LOG_RATE_SLOPE
    if len(points) > 1:
        slope = max(math.log(last.bpp / points[-2].bpp) / (last.quality - points[-2].quality), slope / 4)
    guess = last.quality + (target - reached) / slope
    if gap > 0:
        return max(guess, last.quality + _FINEST_QUALITY), last.quality, math.inf
    return min(guess, last.quality - _FINEST_QUALITY), -math.inf, last.quality


def _fillings(points: Sequence[Point], span: tuple[float, float], gap: float) -> Iterator[_Wish]:
    for a, b in pairwise(points):
        wide = math.log(b.bpp / a.bpp) > _WIDEST_GAP * gap or b.psnr - a.psnr > _WIDEST_PSNR_GAP
        if wide and a.bpp < span[1] and b.bpp > span[0] and b.quality - a.quality > _FINEST_QUALITY:
            # Where the rate is proportional to the quality, the middle of log(bpp) is the geometric mean.
            yield math.sqrt((a.quality + 1) * (b.quality + 1)) - 1, a.quality, b.quality


@dataclass(frozen=True)
class Walker:
    source: Source
    geometry: Geometry
    entrants: Sequence[Entrant]
    span: tuple[float, float]
    count: int

    def __call__(self, item: Item) -> Points | str:
        """An image's points, or why it has none. One that any codec refuses is left out of all."""
        (pixels,) = self.source.images([item], self.geometry)
        if isinstance(pixels, BadImage):
            return str(pixels)
        try:
            return {label: points for each in self.entrants for label, points in self._walk(each, pixels)}
        except QmfdistError as error:
            return str(error)

    def _walk(self, entrant: Entrant, pixels: Pixels) -> list[tuple[str, list[Point]]]:
        points: Points = {label: [] for label in entrant.labels}

        def measure(quality: float) -> Point:
            size, pictures = entrant.round_trip(pixels, quality)
            bpp = bits_per_pixel(size, pixels)
            for label, picture in pictures.items():
                scores = psnr(pixels, picture), ssim(pixels, picture)
                points[label].append(Point(quality, bpp, *scores, pixels.size // 3))
            return points[entrant.spec.label][-1]

        walk(entrant.codec, measure, self.span, self.count)
        return [(label, sorted(found)) for label, found in points.items()]
