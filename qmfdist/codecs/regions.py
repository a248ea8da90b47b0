"""A part of a picture, at its own size or a reduced one."""

import numpy as np
from PIL import Image

from qmfdist.codecs.base import Pixels, Region, output_buffer
from qmfdist.errors import UsageError

REDUCTIONS = (1, 2, 4)


def check_region(height: int, width: int, region: Region | None, reduce: int) -> Region:
    """The region, or the whole, of a picture of this size once it is reduced."""
    if not isinstance(reduce, int | np.integer) or reduce not in REDUCTIONS:
        raise UsageError(f"reduce must be 1, 2 or 4, not {reduce!r}")
    height, width = -(-height // int(reduce)), -(-width // int(reduce))
    if region is None:
        return 0, 0, width, height
    numbers = np.asarray(region, object)
    if numbers.shape != (4,) or not all(isinstance(number, int | np.integer) for number in numbers):
        raise UsageError(f"region must be four whole numbers (left, top, right, bottom), not {region!r}")
    left, top, right, bottom = map(int, numbers)
    if not (0 <= left < right <= width and 0 <= top < bottom <= height):
        picture = "reduced picture" if reduce > 1 else "picture"
        raise UsageError(f"the region {region!r} is empty, or not inside the {width}×{height} {picture}")
    return left, top, right, bottom


def cut(pixels: Pixels, region: Region | None, reduce: int, out: Pixels | None) -> Pixels:
    """From the whole picture, for a codec that can decode no less."""
    left, top, right, bottom = check_region(pixels.shape[0], pixels.shape[1], region, reduce)
    out = output_buffer(bottom - top, right - left, out)
    out[...] = np.asarray(Image.fromarray(pixels).reduce(int(reduce)))[top:bottom, left:right]
    return out
