"""The colour axes. They are orthogonal, so that the planes' errors add up to the error in RGB.

Each image turns them toward its own colours, which moves most of its chroma detail into luma.
"""

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, lean_kernel, part
from qmfdist.codecs.qmf1.layout import Array
from qmfdist.codecs.qmf1.vectors import convert, load, splat
from qmfdist.codecs.simd import Vec, lane, shuffle, store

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


def survey(pixels: Pixels) -> tuple[int, float]:
    """From a sample of pixels: the best turn, and the energy of the chroma detail that halving would harm."""
    moments = np.empty((2, 4, 4), np.float32)
    _add_moments(pixels, int((pixels.size / 3 / 4096) ** 0.5) | 1, moments)
    turn = _best_turn(moments[0, :3, :3])
    chroma = matrix(turn)[:, 1:] / 16384 / 3
    return turn, float(np.trace(chroma.T @ moments[1, :3, :3] @ chroma)) / 2


def _best_turn(moments: Array) -> int:
    """The turn nearest to the principal axes of the colour differences."""
    opponent = np.array(_OPPONENT) / 16384
    axes = np.linalg.eigh(opponent.T @ moments @ opponent + np.diag([3e-6, 2e-6, 1e-6]))[1][:, ::-1]
    axes[:, :2] *= np.where(np.diag(axes)[:2] < 0, -1, 1)
    axes[:, 2] *= np.sign(np.linalg.det(axes))
    skew = (axes - axes.T) * _UNIT / max(1 + np.trace(axes), 1e-3)
    x, y, z = (
        round(min(max(value, -limit), limit - 1)) & (2 * limit - 1)
        for value, limit in ((skew[2, 1], 32), (skew[0, 2], 16), (skew[1, 0], 16))
    )
    return int(x | y << 6 | z << 11)


@lean_kernel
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
