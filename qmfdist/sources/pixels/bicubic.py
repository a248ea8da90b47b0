"""Pillow's bicubic scaling in vectors, and of only the part that is kept.

The weights, their 22 bits and the rounding between the two passes are Pillow's, and so are the pixels,
but for rounding in a tall image, whose passes Pillow takes the other way round. The sums are integers,
and the weights come from single float operations, so every processor gives the same bytes.
Pixels are four bytes wide here, as they are inside Pillow.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, lean_kernel, part
from qmfdist.codecs.simd import Vec, convert, load, maximum, merge, minimum, shuffle, splat, store
from qmfdist.sources.pixels.lines import strips
from qmfdist.sources.pixels.placement import Box, Placement

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int32]
Conversion = Callable[[Image.Image], Image.Image]

_BITS = 22

_two_weights = shuffle([0, 0, 0, 0, 1, 1, 1, 1])
_firsts = merge([0, 1, 2, 3, 8, 9, 10, 11])
_seconds = merge([4, 5, 6, 7, 12, 13, 14, 15])
_joined = merge(range(16))
_pixel_0, _pixel_1, _pixel_2, _pixel_3 = (shuffle(range(at, at + 4)) for at in range(0, 16, 4))
_without_padding = shuffle([n for n in range(32) if n % 4 < 3])


def scaled(
    image: Image.Image, extent: Box, placement: Placement, convert_colours: Conversion | None = None
) -> Pixels:
    """Scale the `extent` of an upright RGB image, and cut it. What the crop adds is black.

    `convert_colours` comes first, but gets only the pixels that count.
    """
    (left, top), (width, height) = placement.offset, placement.size
    kept_x = max(left, 0), min(left + width, placement.scaled_size[0])
    kept_y = max(top, 0), min(top + height, placement.scaled_size[1])
    x_spans, x_weights = _taps(*extent[::2], image.width, placement.scaled_size[0], *kept_x)
    y_spans, y_weights = _taps(*extent[1::2], image.height, placement.scaled_size[1], *kept_y)
    (first_column, end_column), (top_row, end_row) = _inputs(x_spans), _inputs(y_spans)
    rows = end_row - top_row
    y_spans[:, 0] -= top_row
    if convert_colours:
        image, top_row = convert_colours(image.crop((first_column, top_row, end_column, end_row))), 0
        x_spans[:, 0] -= first_column

    # Lines are padded to whole vectors. Four are scaled at once, and taps are taken in pairs.
    narrow = np.empty((rows + 3, 4 * len(x_spans) + 32), np.uint8)
    done = 0
    for strip in strips(image, top_row, top_row + rows):
        _across(strip, x_spans, x_weights, narrow[done:])
        done += len(strip)
    size = 3 * len(y_spans) * len(x_spans)
    flat = np.empty(size + 24, np.uint8)
    _down(narrow, y_spans, y_weights, len(x_spans), flat)
    kept = flat[:size].reshape(len(y_spans), len(x_spans), 3)
    if kept.shape == (height, width, 3):
        return kept
    padded = np.zeros((height, width, 3), np.uint8)
    padded[kept_y[0] - top : kept_y[1] - top, kept_x[0] - left : kept_x[1] - left] = kept
    return padded


def _inputs(spans: Integers) -> tuple[int, int]:
    return int(spans[0, 0]), int(spans[-1, 0] + spans[-1, 1])


@part
def _cubic(distance: float) -> float:
    x = abs(distance)
    if x < 1:
        return (1.5 * x - 2.5) * x * x + 1
    return (((x - 5) * x + 8) * x - 4) * -0.5 if x < 2 else 0.0


@kernel
def _taps(
    start: float, end: float, inputs: int, outputs: int, first: int, last: int
) -> tuple[Integers, Integers]:
    """For each output from `first` up to `last`, its first input with their number, and their weights."""
    step = (end - start) / outputs
    stretch = max(step, 1.0)
    reach, shrink = 2 * stretch, 1 / stretch
    spans = np.empty((last - first, 2), np.int32)
    weights = np.zeros((last - first, int(2 * reach) + 4), np.int32)
    for n in range(last - first):
        centre = start + (first + n + 0.5) * step
        low, high = max(int(centre - reach + 0.5), 0), min(int(centre + reach + 0.5), inputs)
        spans[n, 0], spans[n, 1] = low, high - low
        total = 0.0
        for x in range(low, high):
            total += _cubic((x - centre + 0.5) * shrink)
        for x in range(low, high):
            weight = _cubic((x - centre + 0.5) * shrink) / total * (1 << _BITS)
            weights[n, x - low] = int(weight - 0.5 if weight < 0 else weight + 0.5)
    return spans, weights


@part
def _rounded(total: Vec) -> Vec:
    return convert(minimum(maximum((total + (1 << _BITS - 1)) >> _BITS, 0), 255), np.uint8)


@lean_kernel
def _across(lines: Bytes, spans: Integers, weights: Integers, out: Bytes) -> None:
    rows, pitch = lines.shape
    for y in range(0, rows, 4):
        at_a, at_b = y * pitch, min(y + 1, rows - 1) * pitch
        at_c, at_d = min(y + 2, rows - 1) * pitch, min(y + 3, rows - 1) * pitch
        for n in range(len(spans)):
            a = b = c = d = splat(np.int32(0), 8)
            for k in range(0, spans[n, 1], 2):
                x, weight = 4 * (spans[n, 0] + k), _two_weights(load(weights, n * weights.shape[1] + k, 2))
                a += convert(load(lines, at_a + x, 8), np.int32) * weight
                b += convert(load(lines, at_b + x, 8), np.int32) * weight
                c += convert(load(lines, at_c + x, 8), np.int32) * weight
                d += convert(load(lines, at_d + x, 8), np.int32) * weight
            pixels = _rounded(_joined(_firsts(a, b) + _seconds(a, b), _firsts(c, d) + _seconds(c, d)))
            at, down = y * out.shape[1] + 4 * n, out.shape[1]
            store(out, at, _pixel_0(pixels))
            store(out, at + down, _pixel_1(pixels))
            store(out, at + 2 * down, _pixel_2(pixels))
            store(out, at + 3 * down, _pixel_3(pixels))


@lean_kernel
def _down(lines: Bytes, spans: Integers, weights: Integers, width: int, out: Bytes) -> None:
    """`out` is RGB. A line's last vector spills into the next line."""
    pitch = lines.shape[1]
    for n in range(len(spans)):
        for x in range(0, width, 8):
            total, at = splat(np.int32(0), 32), spans[n, 0] * pitch + 4 * x
            for k in range(spans[n, 1]):
                total += convert(load(lines, at + k * pitch, 32), np.int32) * weights[n, k]
            store(out, 3 * (n * width + x), _without_padding(_rounded(total)))
