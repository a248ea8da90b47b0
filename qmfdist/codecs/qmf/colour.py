"""The colour axes. They are orthogonal, so that the planes' errors add up to the error in RGB.

Each image turns them toward its own colours, which moves most of its chroma detail into luma.
"""

import math

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, lean_kernel, part, routine
from qmfdist.codecs.qmf.layout import Array
from qmfdist.codecs.simd import Vec, convert, lane, load, shuffle, splat, store

_OPPONENT = ((16384, 20066, 11585), (16384, 0, -23170), (16384, -20066, 11585))
_UNIT = 32
_down, _across = shuffle(n // 4 % 3 for n in range(16)), shuffle(n % 4 % 3 for n in range(16))


@kernel
def matrix(turn: int) -> Array:
    """From planes to RGB, in 2¹⁴ths. `turn` packs the quaternion (32, x, y, z) in 6, 5 and 5 signed bits."""
    w, x, y, z = _UNIT, (turn & 63 ^ 32) - 32, (turn >> 6 & 31 ^ 16) - 16, (turn >> 11 ^ 16) - 16
    columns = (
        (w * w + x * x - y * y - z * z, 2 * (x * y + w * z), 2 * (x * z - w * y)),
        (2 * (x * y - w * z), w * w - x * x + y * y - z * z, 2 * (y * z + w * x)),
        (2 * (x * z + w * y), 2 * (y * z - w * x), w * w - x * x - y * y + z * z),
    )
    product = np.empty((3, 3), np.int16)
    for i, (a, b, c) in enumerate(_OPPONENT):
        for j, (p, q, r) in enumerate(columns):
            product[i, j] = (a * p + b * q + c * r) // (w * w + x * x + y * y + z * z)
    return product


@kernel
def survey(pixels: Pixels) -> tuple[int, float]:
    """From a sample of pixels: the best turn, and the energy of the chroma detail that halving would harm."""
    moments = np.empty((2, 4, 4), np.float32)
    _add_moments(pixels, int(math.sqrt(pixels.size / 3 / 4096)) | 1, moments)
    turn = _best_turn(_along(moments[0], matrix(0)))
    curvatures = _along(moments[1], matrix(turn))
    return turn, (curvatures[1, 1] + curvatures[2, 2]) / 18


@kernel
def _along(moments: Array, axes: Array) -> Array:
    """The moments of the channels as those of the planes."""
    turned = np.zeros((3, 3))
    for i, j, a, b in np.ndindex(3, 3, 3, 3):
        turned[i, j] += axes[a, i] / 16384 * moments[a, b] * (axes[b, j] / 16384)
    return turned


@kernel
def _best_turn(moments: Array) -> int:
    """The turn nearest to the principal axes of the colour differences, by Jacobi's method.

    LAPACK would find them too, but its last bits depend on the processor.
    """
    axes = np.zeros((3, 3))
    for n in range(3):
        axes[n, n], moments[n, n] = 1, moments[n, n] + (3 - n) * 1e-6
    for _ in range(4):
        for p, q in ((0, 1), (0, 2), (1, 2)):  # each rotation leaves the larger spread on the earlier axis
            half, cross = (moments[p, p] - moments[q, q]) / 2, moments[p, q]
            double = min(max(half / (math.sqrt(half * half + cross * cross) + 1e-30), -1), 1) if cross else 1
            cosine, sine = math.sqrt((1 + double) / 2), math.copysign(math.sqrt((1 - double) / 2), cross)
            for target in (axes, moments):
                for n in range(3):
                    a, b = target[n, p], target[n, q]
                    target[n, p], target[n, q] = cosine * a + sine * b, cosine * b - sine * a
            for n in range(3):
                a, b = moments[p, n], moments[q, n]
                moments[p, n], moments[q, n] = cosine * a + sine * b, cosine * b - sine * a
    unit = _UNIT / max(1 + axes[0, 0] + axes[1, 1] + axes[2, 2], 1e-3)
    x = round(min(max((axes[2, 1] - axes[1, 2]) * unit, -32), 31))
    y = round(min(max((axes[0, 2] - axes[2, 0]) * unit, -16), 15))
    z = round(min(max((axes[1, 0] - axes[0, 1]) * unit, -16), 15))
    return int(x & 63 | (y & 31) << 6 | (z & 31) << 11)


@routine
def _add_moments(pixels: Pixels, stride: int, moments: Array) -> None:
    """Mean products of the channels: of differences, where large ones weigh less, and of curvatures."""
    height, width, _ = pixels.shape
    share = 1 / (len(range(0, height, stride)) * len(range(0, width, stride)))
    differences = curvatures = splat(np.float32(0), 16)
    for y in range(0, height, stride):
        for x in range(0, width, stride):
            here = _at(pixels, y, x)
            change = here - _at(pixels, y + 3, x + 3)
            size = abs(lane(change, 0)) + abs(lane(change, 1)) + abs(lane(change, 2))
            differences += _outer(change) * (1 / (30 + size))
            curvatures += _outer(here * 2 - _at(pixels, y, x - 1) - _at(pixels, y, x + 1))
            curvatures += _outer(here * 2 - _at(pixels, y - 1, x) - _at(pixels, y + 1, x))
    store(moments, 0, differences * share)
    store(moments, 16, curvatures * share)


@part
def _at(pixels: Pixels, y: int, x: int) -> Vec:
    height, width, _ = pixels.shape
    at = 3 * (min(max(y, 0), height - 1) * width + min(max(x, 0), width - 1))
    return convert(convert(load(pixels, at, 3), np.int32), np.float32)


@part
def _outer(colour: Vec) -> Vec:
    return _down(colour) * _across(colour)


@lean_kernel
def is_grey(pixels: Pixels) -> bool:
    flat, at = pixels.reshape(-1), 0
    while at < len(flat) and flat[at] == flat[at + 1] == flat[at + 2]:
        at += 3
    return at == len(flat)
