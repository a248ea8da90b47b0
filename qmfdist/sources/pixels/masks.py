"""Masks and depth maps: their exact values, and their way through an image's turning, scaling and crop."""

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels import tiffs
from qmfdist.sources.pixels.exact import Exact, Values, read_exact, turned
from qmfdist.sources.pixels.geometry import PIXEL_LIMIT
from qmfdist.sources.pixels.looks import Looks, inspect
from qmfdist.sources.pixels.opening import has_more_frames, reading
from qmfdist.sources.pixels.placement import Placement, turned_size
from qmfdist.sources.pixels.rasters import covers, misfit
from qmfdist.sources.pixels.writing import written

__all__ = ["Looks", "follow", "inspect", "is_raster", "laid_on", "mask_array"]

_NPY = b"\x93NUMPY"


def mask_array(data: bytes) -> Values:
    """The values of an image or .npy file as it stores them: a palette's indices, and nothing turned."""
    return _read(data, PIXEL_LIMIT).values


def is_raster(data: bytes, placement: Placement) -> bool:
    """Whether the file covers the image, at its size or another. Raises BadImage if it cannot be read."""
    return _aligned(_read(data, _limit(placement)), placement) is not None


def laid_on(data: bytes, placement: Placement) -> Values | None:
    """The file's value at each pixel of the placed image, with bands last. None if it has another shape."""
    aligned = _aligned(_read(data, _limit(placement)), placement)
    return None if aligned is None else _resampled(aligned[0], placement)


def follow(data: bytes, placement: Placement) -> bytes:
    """The file turned, scaled and cut as its image was, by nearest neighbour. Padding is 0."""
    if placement.is_identity:
        return data
    limit = _limit(placement)
    mask = _read(data, limit)
    aligned = _aligned(mask, placement)
    if aligned is None:
        width, height = placement.source_size
        raise BadImage(f"its shape {mask.values.shape} does not fit an image of {width}×{height} pixels")
    upright, bands_first = aligned
    values = _resampled(upright, placement)
    if data.startswith(_NPY):
        file = io.BytesIO()
        np.save(file, np.ascontiguousarray(np.moveaxis(values, 2, 0) if bands_first else values))
        return file.getvalue()
    with reading(limit):
        return written(values, mask.image, limit) if mask.image else tiffs.written(values, like=data)


def _limit(placement: Placement) -> int:
    return max(PIXEL_LIMIT, math.prod(placement.source_size))


def _read(data: bytes, limit: int) -> Exact:
    if data.startswith(_NPY):
        return Exact(_npy(data), 1, None)
    with reading(limit):
        mask = read_exact(data, limit)
        header = tiffs.header(data)
        if (header and header.more_pages) or (mask.image and has_more_frames(mask.image)):
            raise BadImage("it has several frames or pages, which make no single array")
    return mask


def _npy(data: bytes) -> Values:
    file = io.BytesIO(data)
    try:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.hasobject:
            raise BadImage("it is a .npy file of pickled objects, which are never loaded")
        if math.prod(shape) * dtype.itemsize > len(data) - file.tell():  # before numpy allocates it
            raise ValueError("it ends before its values do")
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except (BadImage, MemoryError):
        raise
    except Exception as error:  # the header is Python source, which fails in many ways
        raise BadImage(f"it is a truncated or damaged .npy file: {error}") from error


def _aligned(mask: Exact, placement: Placement) -> tuple[Values, bool] | None:
    """The values as they lie on the upright image, and whether the file has its bands first."""
    values = mask.values
    if values.ndim not in (2, 3) or values.dtype.kind not in "buifc" or not values.size:
        return None
    # The likeliest turn is first. Where the image was left as stored, so is a mask with a tag of its own.
    turns = [placement.orientation, 1, mask.orientation]
    if mask.orientation != 1 and placement.orientation != 1:
        turns.insert(0, mask.orientation)
    bands_first = mask.image is None and _has_bands_first(values, placement)
    if bands_first:
        values = np.moveaxis(values, 0, 2)
    size = values.shape[1], values.shape[0]
    misfits = {turn: misfit(turned_size(size, turn), placement.upright_size) for turn in turns}
    turn = min(misfits, key=misfits.__getitem__)
    upright = turned(values, turn)
    return (upright, bands_first) if covers(upright.shape, placement.upright_size) else None


def _has_bands_first(values: Values, placement: Placement) -> bool:
    """C×H×W, as torch saves it. Only at the image's own size, since a model's latents have this shape too."""
    sides = sorted(placement.source_size)
    return values.ndim == 3 and sorted(values.shape[1:]) == sides != sorted(values.shape[:2])


def _resampled(upright: Values, placement: Placement) -> Values:
    columns, inside_x = _nearest(upright.shape[1], placement, 0)
    rows, inside_y = _nearest(upright.shape[0], placement, 1)
    values = np.zeros((placement.size[1], placement.size[0], *upright.shape[2:]), upright.dtype)
    values[inside_y, inside_x] = upright[rows[:, None], columns]
    return values


def _nearest(length: int, placement: Placement, axis: int) -> tuple[NDArray[Any], slice]:
    """The mask's pixel under the centre of each stored pixel that is not padding, and where those lie."""
    scaled, offset = placement.scaled_size[axis], placement.offset[axis]
    start, stop = max(offset, 0), min(offset + placement.size[axis], scaled)
    doubled_centres = 2 * np.arange(start, stop, dtype=np.int64) + 1
    return doubled_centres * length // (2 * scaled), slice(start - offset, stop - offset)
