"""Lines of the three planes to lines of RGB: luma's filter and grain, and the colour matrix."""

import numpy as np

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf.layout import NOISE, Array
from qmfdist.codecs.qmf.synthesis import MARGIN, RING
from qmfdist.codecs.simd import (
    Vec,
    convert,
    load,
    maximum,
    minimum,
    rarely,
    scale,
    shuffle,
    store,
    where,
)

Finish = tuple[int, int, int, int]
"""The header's step, grain, smoothing and sharpening."""

# Within 128 bits, one shuffle puts each byte of a channel at its place modulo 16, and blends do the rest.
_reds, _greens, _blues = (
    shuffle(n // 16 * 16 + (n - channel) * 11 % 16 for n in range(32)) for channel in range(3)
)
_low, _high = shuffle(range(16)), shuffle(range(16, 32))
_CHANNELS = np.array([[(16 * piece + n % 16) % 3 for n in range(32)] for piece in range(3)], np.uint8)
_spread = shuffle(n // 16 for n in range(32))


@part
def finish_luma(
    lines: Array,
    y: int,
    span: tuple[int, int],
    multipliers: Array,
    finish: Finish,
    noise: Array,
    seed: int,
    out: Array,
) -> None:
    """Smooth a line's small differences, which are mostly ringing, sharpen the rest, and add white noise.

    Quantization removes a photo's own fine noise, and a classifier that never saw photos without it
    does worse on them. Any noise of about the right size wins much of that back.
    """
    step, grain, smoothing, sharpening = finish
    above, own, below = lines[(y - 1) & (RING - 1)], lines[y & (RING - 1)], lines[(y + 1) & (RING - 1)]
    pull, push = 2048 * smoothing, 1024 * sharpening
    for x in range(span[0] & ~15, span[1], 32):
        at = MARGIN + x
        local, pixels = _spread(load(multipliers, x >> 4, 2)), load(own, at, 32)
        limit = local * min(13 * step >> 11, 255)
        up, down = load(above, at, 32) - pixels, load(below, at, 32) - pixels
        left, right = load(own, at - 1, 32) - pixels, load(own, at + 1, 32) - pixels
        small = _clip(up, limit) + _clip(down, limit) + _clip(left, limit) + _clip(right, limit)
        pixels += scale(small, pull) - scale((up + down >> 1) + (left + right >> 1), push)
        store(out, at, pixels + scale(load(noise, (seed + x) & (NOISE - 1), 32), 128 * grain))


@part
def _clip(differences: Vec, limit: Vec) -> Vec:
    return minimum(maximum(differences, limit * -1), limit)


@part
def _channel(y: Vec, a: Vec, b: Vec, weights: tuple[int, int, int]) -> Vec:
    level = (scale(y, weights[0]) + scale(a, weights[1]) + scale(b, weights[2]) + 2056) >> 4
    return convert(minimum(maximum(level, 0), 255), np.uint8)


@part
def write_rgb(
    planes: tuple[Array, Array, Array], left: int, matrix: Array, out: Array, row: int, spare: Array
) -> None:
    """Lines must come in order: the last vector of one may spill into the next, but never out of `out`."""
    (luma, first, second), width = planes, out.shape[1]
    reds = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    greens = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    blues = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    for x in range(0, width, 32):
        at, to = MARGIN + left + x, 3 * (row * width + x)
        y, a, b = load(luma, at, 32), load(first, at, 32), load(second, at, 32)
        red, green, blue = (
            _reds(_channel(y, a, b, reds)),
            _greens(_channel(y, a, b, greens)),
            _blues(_channel(y, a, b, blues)),
        )
        if rarely(to + 96 > out.size):
            _store_rgb(spare, 0, red, green, blue)
            for n in range(out.size - to):
                store(out, to + n, load(spare, n, 1))
        else:
            _store_rgb(out, to, red, green, blue)


@part
def _store_rgb(out: Array, start: int, red: Vec, green: Vec, blue: Vec) -> None:
    for piece in range(3):
        channels = load(_CHANNELS, 32 * piece, 32)
        pixels = where(channels < 1, red, where(channels < 2, green, blue))
        store(out, start + 16 * piece, _low(pixels))
        store(out, start + 16 * piece + 48, _high(pixels))
