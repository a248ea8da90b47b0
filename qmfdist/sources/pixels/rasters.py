"""Whether an array lies on an image, as a mask does, by their shapes alone."""

import math
from collections.abc import Sequence

from qmfdist.sources.pixels.placement import Size

_LEAST_SIDE = 16
"""A smaller array is a matrix or a list of boxes, unless it has just the image's size."""
_MOST_BANDS = 4
"""One with more is a model's features, unless it has just the image's size."""
_SAME_SIZE = -1


def covers(shape: Sequence[int], image: Size) -> bool:
    """`shape` is rows, columns and perhaps bands. The array may have the image's size or another."""
    if len(shape) not in (2, 3):
        return False
    off = misfit((shape[1], shape[0]), image)
    return off == _SAME_SIZE or (off < 1 and math.prod(shape[2:]) <= _MOST_BANDS)


def could_be_raster(shape: Sequence[int]) -> bool:
    return len(shape) in (2, 3) and min(shape[:2]) >= _LEAST_SIDE and math.prod(shape[2:]) <= _MOST_BANDS


def misfit(mask: Size, image: Size) -> float:
    """By how many pixels of the smaller the two shapes differ, once they are scaled alike."""
    if mask == image:
        return _SAME_SIZE
    if min(mask) < min(_LEAST_SIDE, min(image)):
        return math.inf
    return abs(mask[0] * image[1] - mask[1] * image[0]) / max(*mask, *image)
