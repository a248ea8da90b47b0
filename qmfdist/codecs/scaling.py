"""Scales a box of a picture with antialiasing, as Pillow's bilinear filter does, and mirrors it.

Both passes run down the lanes of a vector. So 32 lines are scaled vertically, turned into columns, scaled
again, and turned back; the second turn also sorts the channels into planes and mirrors, for nothing.
"""

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, lean_kernel, part
from qmfdist.codecs.simd import Vec, convert, load, merge, minimum, scale, shuffle, splat, store

Box = tuple[float, float, float, float]
"""Left, top, right and bottom. Pixels beside it count toward its edges, as far as the picture reaches."""
Taps = tuple[NDArray[np.int32], NDArray[np.int16]]
"""For each output, its first input and their number; and their weights in 2¹⁵ths."""
Bytes = NDArray[np.uint8]

SLACK = 32
"""The bytes that must follow a picture's last pixel, since whole vectors are read."""
_LINES = 32

_early = merge(n // 16 * 16 + n % 16 // 2 + n % 2 * 32 for n in range(32))
_late = merge(n // 16 * 16 + n % 16 // 2 + n % 2 * 32 + 8 for n in range(32))
_joined = merge(range(32))
_low, _high = shuffle(range(16)), shuffle(range(16, 32))


@kernel
def _taps(start: float, end: float, inputs: int, outputs: int) -> Taps:
    step = (end - start) / outputs
    reach = max(step, 1.0)
    spans, weights = np.empty((outputs, 2), np.int32), np.zeros((outputs, int(2 * reach) + 2), np.int16)
    for n in range(outputs):
        centre = start + (n + 0.5) * step
        first = min(max(int(centre - reach + 0.5), 0), inputs - 1)
        count = max(min(int(centre + reach + 0.5), inputs) - first, 1)
        total = 1e-9
        for k in range(count):
            total += max(reach - abs(first + k + 0.5 - centre), 1e-6)
        # Rounding the running sum keeps the weights' total at one, however many there are.
        running, given = 0.0, 0
        for k in range(count):
            running += max(reach - abs(first + k + 0.5 - centre), 1e-6)
            weights[n, k] = int(running / total * 32767 + 0.5) - given
            given += weights[n, k]
        spans[n, 0], spans[n, 1] = first, count
    return spans, weights


@part
def _blend(source: Bytes, at: int, stride: int, taps: Taps, n: int) -> Vec:
    """Output n of 32 lanes, whose inputs lie `stride` bytes apart."""
    spans, weights = taps
    total = splat(np.int16(32), 32)
    at += spans[n, 0] * stride
    for k in range(spans[n, 1]):
        total += scale(convert(load(source, at + k * stride, 32), np.int16) * 64, weights[n, k])
    return convert(minimum(total >> 6, 255), np.uint8)


@part
def _zip(v: tuple[Vec, ...]) -> tuple[Vec, ...]:
    # fmt: off
    return (
        _early(v[0], v[8]), _late(v[0], v[8]), _early(v[1], v[9]), _late(v[1], v[9]),
        _early(v[2], v[10]), _late(v[2], v[10]), _early(v[3], v[11]), _late(v[3], v[11]),
        _early(v[4], v[12]), _late(v[4], v[12]), _early(v[5], v[13]), _late(v[5], v[13]),
        _early(v[6], v[14]), _late(v[6], v[14]), _early(v[7], v[15]), _late(v[7], v[15]),
    )
    # fmt: on


@part
def _pair(source: Bytes, at: int, apart: int) -> Vec:
    return _joined(load(source, at, 16), load(source, at + apart, 16))


@part
def _turned(s: Bytes, at: int, step: int, apart: int) -> tuple[Vec, ...]:
    """Two squares of 16×16 bytes, transposed, side by side. Their rows are `step` bytes apart."""
    # fmt: off
    return _zip(_zip(_zip(_zip((
        _pair(s, at, apart), _pair(s, at + step, apart),
        _pair(s, at + 2 * step, apart), _pair(s, at + 3 * step, apart),
        _pair(s, at + 4 * step, apart), _pair(s, at + 5 * step, apart),
        _pair(s, at + 6 * step, apart), _pair(s, at + 7 * step, apart),
        _pair(s, at + 8 * step, apart), _pair(s, at + 9 * step, apart),
        _pair(s, at + 10 * step, apart), _pair(s, at + 11 * step, apart),
        _pair(s, at + 12 * step, apart), _pair(s, at + 13 * step, apart),
        _pair(s, at + 14 * step, apart), _pair(s, at + 15 * step, apart),
    )))))
    # fmt: on


@lean_kernel
def _to_columns(lines: Bytes, columns: Bytes) -> None:
    pitch = lines.shape[1]
    for x in range(0, pitch, 16):
        for n, column in enumerate(_turned(lines, x, pitch, 16 * pitch)):
            store(columns, _LINES * (x + n), column)


@lean_kernel
def _to_lines(columns: Bytes, lines: Bytes) -> None:
    pitch = lines.shape[1]
    for x in range(0, pitch, 16):
        for n, pair in enumerate(_turned(columns, _LINES * x, _LINES, 16)):
            store(lines, n * pitch + x, _low(pair))
            store(lines, (n + 16) * pitch + x, _high(pair))


@part
def _copy(source: Bytes, start: int, target: Bytes, at: int, count: int) -> None:
    if count < 32:
        for n in range(count):
            store(target, at + n, load(source, start + n, 1))
    else:
        for n in range(0, count, 32):
            last = min(n, count - 32)
            store(target, at + last, load(source, start + last, 32))


@kernel
def scale_box(
    picture: Bytes, height: int, width: int, box: Box, mirror: bool, planar: bool, out: Pixels
) -> None:
    """Fill `out`, which is 3×H×W if `planar` and else H×W×3. `picture` is flat RGB, and then SLACK bytes."""
    rows, length = out.shape[1:] if planar else out.shape[:2]
    down, across = _taps(box[1], box[3], height, rows), _taps(box[0], box[2], width, length)
    wide_lines = np.zeros((_LINES, (3 * width + 31) // 32 * 32), np.uint8)
    wide_columns = np.empty(wide_lines.size, np.uint8)
    lines = np.empty((_LINES, (3 * length + 15) // 16 * 16), np.uint8)
    columns = np.zeros(lines.size, np.uint8)
    for top in range(0, rows, _LINES):
        count = min(_LINES, rows - top)
        for y in range(count):
            for x in range(0, 3 * width, 32):
                store(wide_lines, y * wide_lines.shape[1] + x, _blend(picture, x, 3 * width, down, top + y))
        _to_columns(wide_lines, wide_columns)
        for x in range(length):
            shown = length - 1 - x if mirror else x
            for channel in range(3):
                place = channel * length + shown if planar else 3 * shown + channel
                store(columns, _LINES * place, _blend(wide_columns, _LINES * channel, 3 * _LINES, across, x))
        _to_lines(columns, lines)
        for y in range(count):
            if planar:
                for channel in range(3):
                    at = (channel * rows + top + y) * length
                    _copy(lines, y * lines.shape[1] + channel * length, out, at, length)
            else:
                _copy(lines, y * lines.shape[1], out, 3 * (top + y) * length, 3 * length)
