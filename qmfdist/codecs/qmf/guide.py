"""A tiny network that guesses where in a photo a vision model is sensitive.

It sees a thumbnail, as a model does. Its arithmetic is plain sums and products in a fixed order, so
every processor gets the same map. `qmfdist.models.guide` fits its weights.
"""

from functools import cache
from importlib import resources

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, part, routine
from qmfdist.codecs.qmf.layout import Array, Record, blank
from qmfdist.codecs.simd import Vec, convert, lane, load, maximum, merge, rough_log2, shuffle, splat, store

THUMBNAIL, CELLS, SIDE = 112, 28, 14
"""The sides of the thumbnail, of the grid of features, and of the map."""
FEATURES, WIDTH = 8, 16
DETAIL, TINTS = 3, 5
"""The features that tell how much fine detail a cell has, and how much its colour varies."""
DILATIONS = (1, 2, 4, 1)
WEIGHTS = np.dtype(
    [
        ("first", "<f4", (3, 3, FEATURES, WIDTH)),
        ("layers", "<f4", (len(DILATIONS), 3, 3, WIDTH, WIDTH)),
        ("means", "<f4", (len(DILATIONS), WIDTH, WIDTH)),  # how a layer sees the whole picture
        ("biases", "<f4", (1 + len(DILATIONS), WIDTH)),
        ("last", "<f4", (WIDTH,)),
    ]
)

_BORDER = max(DILATIONS)
_PITCH = SIDE + 2 * _BORDER
_DILATIONS = np.array(DILATIONS)
_red, _green, _blue = (shuffle(range(channel, 48, 3)) for channel in range(3))
_next = shuffle(n + 1 - 2 * (n % 4 == 3) for n in range(16))
_pairs, _quads = (shuffle(n ^ distance for n in range(16)) for distance in (1, 2))
_join = merge(range(2 * WIDTH))


@cache
def weights() -> Array:
    record = blank(WEIGHTS)
    record[:] = np.frombuffer(resources.files(__package__).joinpath("guide.bin").read_bytes(), WEIGHTS)
    return record


@kernel
def features_of(pixels: Pixels) -> Array:
    """For each cell, within a border of zeros: its colour, three measures of its detail, and its place."""
    thumbnail = np.empty((THUMBNAIL, 3 * THUMBNAIL + 1), np.int16)
    unit = np.float32(1 / _shrink(pixels, np.empty(3 * pixels.shape[1] + 4, np.int16), thumbnail))
    features = np.zeros((CELLS + 1, CELLS + 1, FEATURES), np.float32)
    _describe(thumbnail, unit, features)
    return features


@kernel
def _shrink(pixels: Pixels, line: Array, thumbnail: Array) -> int:
    """Each pixel of the thumbnail adds up a few from its part of the image. Gives their number."""
    height, width, _ = pixels.shape
    down, across = (min(max((height + 56) // THUMBNAIL, 1), 4), min(max((width + 56) // THUMBNAIL, 1), 4))
    places = 3 * ((2 * np.arange(THUMBNAIL * across) + 1) * width // (2 * THUMBNAIL * across))
    for y in range(THUMBNAIL):
        line[:] = 0
        for n in range(y * down, (y + 1) * down):
            source = pixels[(2 * n + 1) * height // (2 * THUMBNAIL * down)].reshape(-1)
            for x in range(len(source)):
                line[x] += source[x]
        for x in range(THUMBNAIL):
            total = load(line, places[np.uint64(x * across)], 4)
            for n in range(1, across):
                total += load(line, places[np.uint64(x * across + n)], 4)
            store(thumbnail, y * thumbnail.shape[1] + 3 * x, total)
    return int(down * across)


@routine
def _describe(thumbnail: Array, unit: np.float32, features: Array) -> None:
    for y in range(CELLS):
        for x in range(0, CELLS, 4):
            lumas = warms = greens = fine = squares = tints = last = splat(np.float32(0), 16)
            for n in range(4):
                rgb = load(thumbnail, (4 * y + n) * thumbnail.shape[1] + 12 * x, 48)
                red, green, blue = _real(_red(rgb), unit), _real(_green(rgb), unit), _real(_blue(rgb), unit)
                luma, warm, tint = (
                    (red + green + blue) / 3 - 128,
                    (red - blue) / 2,
                    (green - (red + blue) / 2) / 2,
                )
                across, down = luma - _next(luma), (luma - last) * min(n, 1)
                lumas, warms, greens, last = lumas + luma, warms + warm, greens + tint, luma
                fine += across * across + down * down
                squares += luma * luma
                tints += warm * warm + tint * tint
            lumas, warms, greens = _mean(lumas), _mean(warms), _mean(greens)
            spreads = (
                _mean(fine),
                _mean(squares) - lumas * lumas,
                _mean(tints) - warms * warms - greens * greens,
            )
            for n in range(4):
                cell, down, across = features[y + 1, x + n + 1], y / 13.5 - 1, (x + n) / 13.5 - 1
                cell[0], cell[1], cell[2] = (
                    lane(lumas, 4 * n) / 64,
                    lane(warms, 4 * n) / 16,
                    lane(greens, 4 * n) / 8,
                )
                for which in range(3):
                    cell[DETAIL + which] = rough_log2(max(lane(spreads[which], 4 * n), 0) + 2) / 3 - 2
                cell[6], cell[7] = down, 2 * (down * down + across * across) - 1


@part
def _real(sums: Vec, unit: np.float32) -> Vec:
    return convert(convert(sums, np.int32), np.float32) * unit


@part
def _mean(columns: Vec) -> Vec:
    """Each cell's mean in all four of its lanes, from the sums of its columns."""
    pairs = columns + _pairs(columns)
    return (pairs + _quads(pairs)) / 16


@kernel
def sensitivity(record: Array, features: Array) -> Array:
    """log₂ of the squared change of a model's output for a unit of error, but for a constant."""
    hidden, out = np.zeros((2, _PITCH, _PITCH, WIDTH), np.float32), np.empty((SIDE, SIDE), np.float32)
    _run(record[0], features, hidden, out)
    return out


@routine
def _run(net: Record, features: Array, hidden: Array, out: Array) -> None:
    for y in range(SIDE):
        for x in range(0, SIDE, 2):
            start, bias = (2 * y * (CELLS + 1) + 2 * x) * FEATURES, load(net.biases, 0, 16)
            steps = (CELLS + 1) * FEATURES, FEATURES, 2 * FEATURES
            store(
                hidden[0],
                _place(y, x),
                _convolve(features.reshape(-1), start, steps, FEATURES, net.first, bias),
            )
    for layer, dilation in enumerate(_DILATIONS):
        source, total = hidden[layer & 1].reshape(-1), splat(np.float32(0), 16)
        for y in range(SIDE):
            for x in range(SIDE):
                total += load(source, _place(y, x), 16)
        bias = load(net.biases[layer + 1], 0, 16)
        for channel in range(WIDTH):
            bias += load(net.means[layer], WIDTH * channel, 16) * (lane(total, channel) / SIDE**2)
        for y in range(SIDE):
            for x in range(0, SIDE, 2):
                start, steps = (
                    _place(y - dilation, x - dilation),
                    (dilation * _PITCH * WIDTH, dilation * WIDTH, WIDTH),
                )
                change = _convolve(source, start, steps, WIDTH, net.layers[layer], bias)
                store(hidden[1 - (layer & 1)], _place(y, x), load(source, _place(y, x), 32) + change)
    for y in range(SIDE):
        for x in range(SIDE):
            cell, value = hidden[len(_DILATIONS) & 1, y + _BORDER, x + _BORDER], np.float32(0)
            for channel in range(WIDTH):
                value += cell[channel] * net.last[channel]
            out[y, x] = value


@part
def _place(y: int, x: int) -> int:
    return ((y + _BORDER) * _PITCH + x + _BORDER) * WIDTH


@part
def _convolve(
    source: Array, start: int, steps: tuple[int, int, int], channels: int, kernels: Array, bias: Vec
) -> Vec:
    """A 3×3 convolution and a ReLU, for two neighbours.

    `steps` lead a tap down, a tap across, and to the second neighbour.
    """
    first = second = bias
    for tap in range(9):
        at = start + tap // 3 * steps[0] + tap % 3 * steps[1]
        for channel in range(channels):
            row = load(kernels, (tap * channels + channel) * WIDTH, 16)
            first += row * source[np.uint64(at + channel)]
            second += row * source[np.uint64(at + steps[2] + channel)]
    return maximum(_join(first, second), 0)
