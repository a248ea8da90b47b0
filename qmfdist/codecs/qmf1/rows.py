"""Rows of the three planes to rows of RGB: grain, chroma upsampling and the colour matrix."""

import numpy as np

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf1.layout import NOISE, Array
from qmfdist.codecs.simd import Vec, convert, load, maximum, merge, minimum, scale, store

MARGIN = 32
"""Where column 0 lies in a line of a plane."""
UPSAMPLING = (-3, 29, 111, -9)
"""The weights, in 128ths, of samples i − 2 to i + 1 in pixel 2i, and of i + 2 to i − 1 in pixel 2i + 1."""

_FAR, _NEAR, _OWN, _BEHIND = (256 * weight for weight in UPSAMPLING)
_weave = merge(n // 2 + n % 2 * 32 for n in range(64))
_join = merge(range(64))
_first, _second, _third = (merge(n // 3 + n % 3 * 32 for n in range(at, at + 32)) for at in (0, 32, 64))


@part
def _blend(far: Vec, near: Vec, own: Vec, behind: Vec) -> Vec:
    return scale(far, _FAR) + scale(near, _NEAR) + scale(own, _OWN) + scale(behind, _BEHIND)


@part
def copy(source: Array, width: int, line: Array) -> None:
    for x in range(MARGIN, MARGIN + width, 32):
        store(line, x, load(source, x, 32))


@part
def upsample(
    far: Array, near: Array, own: Array, behind: Array, width: int, half: Array, line: Array
) -> None:
    """One full-size line from four lines of halved chroma."""
    for x in range(MARGIN - 2, MARGIN + (width + 1) // 2 + 2, 32):
        store(half, x, _blend(load(far, x, 32), load(near, x, 32), load(own, x, 32), load(behind, x, 32)))
    for x in range(0, (width + 1) // 2, 32):
        at = MARGIN + x
        before, here, after = load(half, at - 1, 32), load(half, at, 32), load(half, at + 1, 32)
        even = _blend(load(half, at - 2, 32), before, here, after)
        store(line, MARGIN + 2 * x, _weave(even, _blend(load(half, at + 2, 32), after, here, before)))


@part
def add_grain(source: Array, noise: Array, row: int, strength: int, width: int, line: Array) -> None:
    """Luma plus white noise, with a deviation of `strength` / 5 grey levels.

    Quantization removes a photo's own fine noise, and a classifier that never saw photos without it
    does worse on them. Any noise of about the right size wins much of that back.
    """
    start = noise[row % NOISE]
    for x in range(0, width, 32):
        grain = scale(load(noise, (start + x) & (NOISE - 1), 32), 128 * strength)
        store(line, MARGIN + x, load(source, MARGIN + x, 32) + grain)


@part
def _channel(y: Vec, a: Vec, b: Vec, weights: tuple[int, int, int]) -> Vec:
    level = (scale(y, weights[0]) + scale(a, weights[1]) + scale(b, weights[2]) + 2056) >> 4
    return convert(minimum(maximum(level, 0), 255), np.uint8)


@part
def write_rgb(lines: Array, matrix: Array, out: Array, row: int, width: int, spare: Array) -> None:
    """Rows must come in order: the last vector of one may spill into the next, but never out of `out`."""
    pitch = lines.shape[1]
    reds = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    greens = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    blues = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    for x in range(0, width, 32):
        at = MARGIN + x
        y, a, b = load(lines, at, 32), load(lines, pitch + at, 32), load(lines, 2 * pitch + at, 32)
        blue = _channel(y, a, b, blues)
        two, one = _join(_channel(y, a, b, reds), _channel(y, a, b, greens)), _join(blue, blue)
        start = 3 * (row * width + x)
        if start + 96 <= len(out):
            _store_rgb(out, start, two, one)
        else:
            _store_rgb(spare, 0, two, one)
            for n in range(len(out) - start):
                out[np.uint64(start + n)] = spare[n]


@part
def _store_rgb(out: Array, start: int, two: Vec, one: Vec) -> None:
    store(out, start, _first(two, one))
    store(out, start + 32, _second(two, one))
    store(out, start + 64, _third(two, one))
