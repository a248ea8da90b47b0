"""A box of a picture at a given size, for the least work that its codec allows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels, Region
from qmfdist.codecs.qmf import header
from qmfdist.codecs.qmf.cropping import scaled_decoding
from qmfdist.codecs.registry import QMF_MAGIC
from qmfdist.codecs.scaling import SLACK, Box, scale_box

_LEFT_TO_SCALE = 2.0
"""A picture is decoded at a reduced size only where the filter still has this much to shrink it by."""


class Crop(NamedTuple):
    box: Box
    mirror: bool = False
    cut_first: bool = True
    """Whether the pixels beside the box are cut away before scaling, or count toward its edges."""


def has_regions(data: bytes) -> bool:
    return data[:1] == bytes([QMF_MAGIC]) and header.version_of(data) > 1


def crop_decoding(
    data: bytes, model: bytes | None, size: tuple[int, int], crop: Crop, planar: bool, out: Pixels
) -> Callable[[], None]:
    """The call that fills `out`, from a bitstream that `has_regions`, whose height and width are `size`."""
    shrinking = min(_steps(crop, planar, out))
    reduce = next((each for each in (4, 2) if shrinking >= each * _LEFT_TO_SCALE), 1)
    region, box = _region(size, crop, reduce, planar, out)
    return scaled_decoding(data, model, region, reduce, box, crop.mirror, planar, out)


def scale_crop(pixels: Pixels, crop: Crop, planar: bool, out: Pixels) -> None:
    """For a picture that has been decoded whole."""
    (left, top, right, bottom), box = _region((pixels.shape[0], pixels.shape[1]), crop, 1, planar, out)
    part = pixels[top:bottom, left:right]
    flat = np.empty(part.size + SLACK, np.uint8)
    flat[:-SLACK].reshape(part.shape)[...] = part
    scale_box(flat, bottom - top, right - left, box, crop.mirror, planar, out)


def _steps(crop: Crop, planar: bool, out: Pixels) -> tuple[float, float]:
    """The picture's pixels for one of `out`, across and down."""
    height, width = out.shape[1:] if planar else out.shape[:2]
    left, top, right, bottom = crop.box
    return (right - left) / width, (bottom - top) / height


def _region(size: tuple[int, int], crop: Crop, reduce: int, planar: bool, out: Pixels) -> tuple[Region, Box]:
    """The pixels of the reduced picture that the filter reads, and the box among them."""
    left, top, right, bottom = (edge / reduce for edge in crop.box)
    across, down = (
        (0.0, 0.0) if crop.cut_first else (max(step / reduce, 1) for step in _steps(crop, planar, out))
    )
    x, y = max(math.floor(left - across), 0), max(math.floor(top - down), 0)
    end_x = min(math.ceil(right + across), math.ceil(size[1] / reduce))
    end_y = min(math.ceil(bottom + down), math.ceil(size[0] / reduce))
    return (x, y, end_x, end_y), (left - x, top - y, right - x, bottom - y)
