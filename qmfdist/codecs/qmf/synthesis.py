"""U Vᵀ for one row of patches: across, and then down.

A wave is two patches long, so each span of pixels lies between the centres of two patches and takes half
a wave from either. The halves mirror each other: a pixel and its mirror image share all their products.
A patch may be made 16, 8, 4 or 2 pixels a side, which serves both halved chroma and reduced sizes.
"""

import numpy as np

from qmfdist.codecs.jit import part, routine
from qmfdist.codecs.qmf.layout import DERIVED, SCAN, Array
from qmfdist.codecs.simd import Vec, load, merge, scale, shuffle, splat, store

MARGIN = 32
"""Where pixel 0 lies in a line of a plane."""
RING = 32
"""The lines of each plane that are kept."""

_UPSAMPLING = (-3, 29, 111, -9)
_REACH = np.array([[np.sum(SCAN[: top + 1] // 8 == i) for i in range(8)] for top in range(64)])
"""For the highest rank of a row: how many horizontal frequencies it has at each vertical one."""

_four_times = shuffle(n % 16 for n in range(64))
_backward = shuffle(n ^ 48 for n in range(64))
_a, _b, _c, _d = (shuffle(range(start, start + 16)) for start in range(0, 64, 16))
_low, _high = shuffle(range(8)), shuffle(range(8, 16))
_ones_low, _ones_high, _twos_low, _twos_high, _fours_low, _fours_high = (
    merge(n // 8 * 8 + half + n % 8 // (2 * run) * run + n % run + n // run % 2 * 16 for n in range(16))
    for run in (1, 2, 4)
    for half in (0, 4)
)
"""These interleave two vectors in runs of 1, 2 or 4 lanes, within each 128 bits, as x86 does in one step."""


def waves_at(wave: Array, size: int) -> Array:
    """The waves for patches of this many pixels: interpolated, or averaged."""
    wave = wave.astype(np.int64)
    if size <= 8:
        return np.asarray(wave.reshape(2 * size, -1, 8).sum(axis=1) * size >> 3)
    padded = np.pad(wave, ((2, 2), (0, 0)))
    padded[:, 0] = np.pad(wave[:, 0], 2, "symmetric")  # so that the first wave still tiles to a flat line
    even = sum(weight * padded[n : n + 16] for n, weight in enumerate(_UPSAMPLING))
    odd = sum(weight * padded[4 - n : 20 - n] for n, weight in enumerate(_UPSAMPLING))
    return np.asarray(np.stack([even, odd], axis=1).reshape(32, 8) + 64 >> 7)


def tap_tables(wave: Array) -> Array:
    """By log₂(size), group of four pixels and frequency: the weights of sums and of differences."""
    tables = np.zeros(DERIVED["taps"].shape, np.int64)
    for order in range(1, 5):
        size = 1 << order
        half = waves_at(wave, size)[:size]
        weights = np.zeros((2, 8, 8), np.int64)
        weights[:, : size // 2] = np.array([half + half[::-1], half - half[::-1]])[:, : size // 2]
        tables[order] = weights.reshape(2, 2, 4, 8).transpose(1, 3, 0, 2).repeat(16, axis=3)
    return tables.clip(-32767, 32767)


@part
def _mix(taps: Array, source: Array, own: int, before: int, pitch: int, count: int) -> tuple[Vec, Vec]:
    """For 16 spans: four pixels, and their mirror images."""
    sums = differences = splat(np.int16(0), 64)
    sign = 1
    for n in range(count):
        here, other = load(source, own + n * pitch, 16), load(source, before + n * pitch, 16) * sign
        sums += scale(_four_times(here + other), load(taps, 128 * n, 64))
        differences += scale(_four_times(here - other), load(taps, 128 * n + 64, 64))
        sign = -sign
    return sums + differences, sums - differences


@routine
def across(taps: Array, values: Array, length: int, top: int, order: int, bands: Array) -> int:
    """From `values` by frequency and patch, to `bands` by vertical frequency and pixel. Counts those."""
    size, pitch, count = 1 << order, values.shape[1], 0
    while count < kept(order) and _REACH[top, count]:
        reach, band, first = min(_REACH[top, count], kept(order)), bands[count], 8 * count * pitch
        for x in range(0, length + 1, 16):
            at = MARGIN - size // 2 + size * x
            start, end = _mix(taps[order, 0], values, first + x + 1, first + x, pitch, reach)
            if order == 3:
                _put_eight(start, _backward(end), band, at, 8)
            elif order == 4:
                second, third = _mix(taps[order, 1], values, first + x + 1, first + x, pitch, reach)
                _put_eight(start, second, band, at, 16)
                _put_eight(_backward(third), _backward(end), band, at + 8, 16)
            elif order == 2:
                for n, patches in enumerate(_weave(_a(start), _b(start), _b(end), _a(end))):
                    _put_halves(patches, band, at + 8 * n, 32)
            else:
                _put_halves(_ones_low(_a(start), _a(end)), band, at, 16)
                _put_halves(_ones_high(_a(start), _a(end)), band, at + 8, 16)
        count += 1
    return count


@part
def kept(order: int) -> int:
    """The frequencies that a patch of this size shows, each way."""
    return 8 if order > 2 else 3 * order


@part
def _weave(a: Vec, b: Vec, c: Vec, d: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """Vector n has the four pixels of the patches 2n and 2n + 1, and then of those eight further on."""
    early, late = (_ones_low(a, b), _ones_low(c, d)), (_ones_high(a, b), _ones_high(c, d))
    return (
        _twos_low(early[0], early[1]),
        _twos_high(early[0], early[1]),
        _twos_low(late[0], late[1]),
        _twos_high(late[0], late[1]),
    )


@part
def _put_eight(left: Vec, right: Vec, band: Array, at: int, stride: int) -> None:
    lefts = _weave(_a(left), _b(left), _c(left), _d(left))
    rights = _weave(_a(right), _b(right), _c(right), _d(right))
    for n in range(4):
        _put_halves(_fours_low(lefts[n], rights[n]), band, at + 2 * n * stride, 8 * stride)
        _put_halves(_fours_high(lefts[n], rights[n]), band, at + (2 * n + 1) * stride, 8 * stride)


@part
def _put_halves(pixels: Vec, band: Array, at: int, distance: int) -> None:
    store(band, at, _low(pixels))
    store(band, at + distance, _high(pixels))


@routine
def reflect(bands: Array, row: int, count: int) -> None:
    """Make the other row's bands the mirror image of this one's, as it stands past a border."""
    pitch = bands.shape[2]
    for band in range(count):
        for x in range(band * pitch, (band + 1) * pitch, 32):
            store(bands[1 - row], x, load(bands[row], x, 32) * (1 - 2 * (band & 1)))


@routine
def clear(bands: Array, first: int, end: int) -> None:
    for x in range(first * bands.shape[1], end * bands.shape[1], 32):
        store(bands, x, splat(np.int16(0), 32))


@routine
def down(
    taps: Array, bands: Array, row: int, count: int, order: int, width: int, top: int, lines: Array
) -> None:
    """The lines from `top`, which lie between this row's bands and the other's above them."""
    size, pitch = 1 << order, lines.shape[1]
    own, before = 8 * pitch * row, 8 * pitch * (1 - row)
    for group in range((size + 7) // 8):
        weights, y, mirror = taps[order, group], top + 4 * group, top + size - 1 - 4 * group
        for x in range(MARGIN - 16, MARGIN + width + 1, 16):
            start, end = _mix(weights, bands, own + x, before + x, pitch, count)
            _put_lines(_a(start), _a(end), lines, y, mirror, x)
            if order > 1:
                _put_lines(_b(start), _b(end), lines, y + 1, mirror - 1, x)
            if order > 2:
                _put_lines(_c(start), _c(end), lines, y + 2, mirror - 2, x)
                _put_lines(_d(start), _d(end), lines, y + 3, mirror - 3, x)


@part
def _put_lines(pixels: Vec, mirrored: Vec, lines: Array, y: int, mirror: int, x: int) -> None:
    store(lines, (y & (RING - 1)) * lines.shape[1] + x, pixels)
    store(lines, (mirror & (RING - 1)) * lines.shape[1] + x, mirrored)
