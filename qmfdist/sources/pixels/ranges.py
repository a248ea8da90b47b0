"""One range of values for the deep images of a dataset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmfdist.sources.pixels.deep import Range, read_deep
from qmfdist.sources.pixels.opening import reading

_MOST_VALUES = 1 << 20
_STRAY_PIXELS, _STRAY_IMAGES = 0.002, 0.05
_LEAST_LEVELS = 16
_NO_DATA = (-9999, -32767, -32768, -99999, -999999, -(2**31), 2**31 - 1, 2**32 - 1)
_HUGE = 1e30

# Each usual range, and the share of it that a dataset must use to be given it.
_WHOLE_RANGES = [((0, 255), 0.25), ((0, 1023), 0.5), ((0, 4095), 0.5), ((0, 16383), 0.5), ((0, 65535), 0.25)]
_FLOAT_RANGES = [((0, 1), 0.25), ((-1, 1), 0.5), ((0, 255), 0.25), ((0, 65535), 0.25)]


class Extent(NamedTuple):
    """The values that one deep image uses, without its hot pixels and marks for no data."""

    low: float
    high: float
    is_float: bool


def extent(data: bytes, limit: int) -> Extent | None:
    """None for an 8-bit image, and for one with no measured value. Raises BadImage."""
    with reading(limit):
        deep = read_deep(data, limit)
    if deep is None:
        return None
    measured = deep.measured()
    step = (measured.size // _MOST_VALUES) | 1
    step += 2 if step % 3 == 0 else 0  # or it would see one band alone
    values = np.sort(measured[::step].astype(np.float64))
    values = values[~np.isin(values, _NO_DATA) & (np.abs(values) < _HUGE)]
    if not values.size:
        return None
    values = _without_fill(values)
    strays = max(int(values.size * _STRAY_PIXELS), min(values.size // 64, 4))
    return Extent(*_without_strays(values, values, strays), measured.dtype.kind == "f")


def choose_range(extents: Sequence[Extent]) -> Range | None:
    """A usual range that the images fill, or else their own, rounded outward.

    None leaves each image its own scale: there is nothing to go by, or floats in 0-1 lie beside integers.
    """
    floats = [each for each in extents if each.is_float]
    whole = [each for each in extents if not each.is_float]
    if floats and whole and _range(floats) == (0, 1) and _range(whole) == (0, 65535):
        return None
    return _range(extents) if extents else None


def _range(extents: Sequence[Extent]) -> Range | None:
    lows, highs = np.sort([each.low for each in extents]), np.sort([each.high for each in extents])
    low, high = _without_strays(lows, highs, int(len(extents) * _STRAY_IMAGES))
    is_float = any(each.is_float for each in extents)
    for (bottom, top), share in _FLOAT_RANGES if is_float else _WHOLE_RANGES:
        slack = 0.01 * (top - bottom) if is_float else 0
        holds = bottom - slack <= low and high <= top + slack
        if holds and (low == high or high - low >= share * (top - bottom)):
            return bottom, top
    if low == high:
        return min(low, 0), max(high, 0)
    return _rounded(low, high, is_float)


def _rounded(low: float, high: float, is_float: bool) -> Range:
    """Outward, to two digits of their distance."""
    digits = 1 - math.floor(math.log10(high - low))
    unit = 10.0 ** -(digits if is_float else min(digits, 0))
    steps_below, steps_above = math.floor(low / unit + 1e-4), math.ceil(high / unit - 1e-4)
    rounded = round(steps_below * unit, digits), round(steps_above * unit, digits)
    return rounded if rounded[0] < rounded[1] else (low, high)


def _without_fill(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Drop a lone value at either end that lies far from all others, as the 0 around a thermal frame."""
    levels = np.unique(values)
    if len(levels) < _LEAST_LEVELS:
        return values
    span = levels[-2] - levels[1]
    low = levels[1] if levels[1] - levels[0] > 3 * span else levels[0]
    high = levels[-2] if levels[-1] - levels[-2] > 3 * span else levels[-1]
    return np.asarray(values[(values >= low) & (values <= high)])


def _without_strays(lows: NDArray[np.float64], highs: NDArray[np.float64], strays: int) -> Range:
    """The ends of sorted values. Up to `strays` at each end are dropped, where a wide gap sets them apart."""
    low, high = lows[strays], highs[-1 - strays]
    if low >= high:
        return float(lows[0]), float(highs[-1])
    return -_reach(-lows[strays::-1], -high), _reach(highs[-1 - strays :], low)


def _reach(tail: NDArray[np.float64], start: float) -> float:
    """The last of the rising values before a gap that is wider than all the way from `start`."""
    gaps = np.flatnonzero(np.diff(tail) > tail[:-1] - start)
    return float(tail[gaps[0] if gaps.size else -1])
