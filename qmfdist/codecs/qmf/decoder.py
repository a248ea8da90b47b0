"""The decoder. It works down a region of the image in strips that stay in the cache, with integers only."""

from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels, Region, check_size, output_buffer
from qmfdist.codecs.jit import kernel, part, routine
from qmfdist.codecs.qmf import ans, colour, context, header, parsing, rows, synthesis
from qmfdist.codecs.qmf import steps as grading
from qmfdist.codecs.qmf.header import GREY, HALVED
from qmfdist.codecs.qmf.layout import (
    LANES,
    LENGTH_BYTES,
    MULTIPLIERS,
    NOISE,
    SCAN,
    TILE,
    TILE_SIDE,
    VALUES,
    Array,
    Record,
)
from qmfdist.codecs.qmf.model import Model
from qmfdist.codecs.qmf.model import load as load_model
from qmfdist.codecs.qmf.synthesis import MARGIN, RING
from qmfdist.codecs.regions import check_region
from qmfdist.codecs.simd import load, store, wide
from qmfdist.errors import DecodeError

_PADDING = bytes(ans.PADDING)
_TILE_SIZE = TILE.itemsize // 2
_CUT_SHORT, _DAMAGED = 1, 2
_SIGNS = 1 - 2 * (SCAN % 2)
"""A mirror turns the sign of the odd horizontal frequencies."""

Fields = tuple[int, int, int, int, int, int, int, int, int, int, int, int]
"""A `Header` without its model."""


def decode(
    data: bytes, out: Pixels | None, model: bytes | None, region: Region | None, reduce: int
) -> Pixels:
    return _run(*opened(data, model), data, out, region, reduce)


def opened(data: bytes, model: bytes | None) -> tuple[Model, header.Header, int]:
    """Its model, its header and the header's length. `model` is used only if it names a fitted one."""
    head, start = header.unpack(data)
    chosen = load_model(model if head.model else None)
    if chosen.name != head.model:
        given = (
            f"the model given is {chosen.name.hex()}"
            if chosen.name
            else "pass its store's `ds.model` as `model`"
        )
        raise DecodeError(f"the qmf bitstream needs the fitted model {head.model.hex()}: {given}")
    return chosen, head, start


def decode_with(model: Model, data: bytes) -> Pixels:
    return _run(model, *header.unpack(data), data, None, None, 1)


def _run(
    model: Model,
    head: header.Header,
    start: int,
    data: bytes,
    out: Pixels | None,
    region: Region | None,
    reduce: int,
) -> Pixels:
    left, top, right, bottom = checked_region(head, region, reduce)
    out = output_buffer(bottom - top, right - left, out)
    check(decode_region(model.derived, padded(data), start, head[:-1], left, top, int(reduce), out))
    return out


def checked_region(head: header.Header, region: Region | None, reduce: int) -> Region:
    check_size(head.height, head.width)
    return check_region(head.height, head.width, region, reduce)


def padded(data: bytes) -> Array:
    return np.frombuffer(data + _PADDING, np.uint8)


def check(fault: int) -> None:
    if fault:
        raise DecodeError(f"the qmf bitstream is {'cut short or ' * (fault == _CUT_SHORT)}damaged")


class _Window(NamedTuple):
    """The luma patches that reach a region. It starts on a block, and is decoded as a picture of its own."""

    top: int
    bottom: int
    left: int
    right: int
    rows: int
    columns: int
    """With `rows`, the patches of the whole picture."""
    order: int
    """A luma patch comes out 2^order pixels a side."""


class _Buffers(NamedTuple):
    tiles: Array
    steps: Array
    values: Array
    """One row of patches, by frequency and patch, with a mirror image at either end."""
    bands: Array
    """For each plane, two rows of patches after the horizontal pass."""
    counts: Array
    """How many of each row's eight bands are set."""
    lines: Array
    multipliers: Array
    """Of the last four rows of blocks."""
    finished: Array
    spare: Array


@kernel
def _aligned(count: int) -> Array:
    """16-bit integers, not yet set, that start on a cache line."""
    raw = np.empty(count + 32, np.int16)
    start = -wide(raw.ctypes.data) % 64 // 2
    return raw[start : start + count]


@part
def _reach(first: int, end: int, patches: int) -> tuple[int, int]:
    """The patches under these pixels of the whole picture, and those that overlap them."""
    return 2 * max(first - 8 >> 4, 0), min(2 * (end + 7 >> 4) + 2, patches)


@kernel
def decode_region(
    model: Array, data: Array, start: int, head: Fields, x: int, y: int, reduce: int, out: Pixels
) -> int:
    """Fill `out` from the pixel (x, y) of the reduced picture. Gives 0, or what is wrong with the data.

    `data` is a bitstream and `ans.PADDING` more bytes, and `start` the length of its header.
    """
    height, width, chroma, step, tilt, chroma_step = head[:6]
    patch_rows, columns, order = (height + 7) // 8, (width + 7) // 8, 3 - reduce // 2
    top, bottom = _reach(y * reduce, (y + out.shape[0]) * reduce, patch_rows)
    left, right = _reach(x * reduce, (x + out.shape[1]) * reduce, columns)
    tiles = (right - 1) // TILE_SIDE - left // TILE_SIDE + 1
    length = (right - left + 3 * LANES) // LANES * LANES
    pitch = (length - LANES << order) + 3 * MARGIN | LANES
    buffers = _Buffers(
        _aligned(tiles * _TILE_SIZE).view(TILE),
        np.empty((3, 64), np.int32),
        _aligned(64 * length).reshape(64, length),
        _aligned(3 * 2 * 8 * pitch).reshape(3, 2, 8, pitch),
        np.zeros((3, 2), np.int64),
        _aligned(3 * RING * pitch).reshape(3, RING, pitch),
        _aligned(4 * length).reshape(4, length),
        _aligned(pitch),
        np.empty(96, np.uint8),
    )
    buffers.lines[1:, 0] = 0  # the chroma of a grey image
    grading.column_steps(model[0].steps, chroma, step, tilt, chroma_step, buffers.steps)
    window = _Window(top, bottom, left, right, patch_rows, columns, order)
    return _strips(model[0], data, start, head, window, buffers, colour.matrix(head[11]), (x, y), out)


@routine
def _strips(
    model: Record,
    data: Array,
    start: int,
    head: Fields,
    window: _Window,
    buffers: _Buffers,
    matrix: Array,
    corner: tuple[int, int],
    out: Pixels,
) -> int:
    chroma, graded, size = head[2], head[6], 1 << window.order
    first_tile, written = window.left // TILE_SIDE, 0
    for luma_row in range(window.top // TILE_SIDE * TILE_SIDE, window.bottom):
        if luma_row % TILE_SIDE == 0 and not _start_tiles(data, start, window, luma_row, buffers.tiles):
            return _CUT_SHORT
        for plane in range(context.planes_in(chroma, luma_row, window.rows)):
            top = 0
            for n in range(len(buffers.tiles)):
                tile, length = buffers.tiles[n], min(window.columns - (first_tile + n) * TILE_SIDE, TILE_SIDE)
                row = context.row_of(chroma, plane, luma_row, length)
                if graded and not plane and luma_row % 2 == 0:
                    parsing.read_grades(model, tile, row.first > 0, (length + 1) // 2, data)
                top = max(top, parsing.read_row(model, tile, row, buffers.steps[plane], data))
            if luma_row >= window.top:
                _synthesise(model, window, buffers, plane, int(plane > 0 and chroma == HALVED), luma_row, top)
        ends = luma_row + 1 == window.rows or (luma_row + 1) % TILE_SIDE == 0
        for n in range(len(buffers.tiles)):
            cursor = buffers.tiles[n].cursor
            if cursor[0] > cursor[5]:
                return _CUT_SHORT
            if ends and (cursor[0] < cursor[5] or cursor[1] | cursor[2] | cursor[3] | cursor[4]):
                return _DAMAGED

        # The lines that no later patch touches, in all planes, with one more below them for the filter.
        ready = ((luma_row + 1) // 2 * 2 - 1) * size if chroma == HALVED else luma_row * size
        ready = len(out) if luma_row + 1 == window.bottom else min(ready - corner[1], len(out))
        if ready > written:
            _write_lines(model, head, window, buffers, matrix, corner, written, ready, out)
            written = ready
    return 0


@routine
def _start_tiles(data: Array, start: int, window: _Window, luma_row: int, tiles: Array) -> bool:
    """Find the window's tiles in this row of tiles. False if their bytes are not all there."""
    across, size = (window.columns + TILE_SIDE - 1) // TILE_SIDE, len(data) - ans.PADDING
    last = across * ((window.rows + TILE_SIDE - 1) // TILE_SIDE) - 1
    first, end = luma_row // TILE_SIDE * across + window.left // TILE_SIDE, start + LENGTH_BYTES * last
    for number in range(first + len(tiles)):
        if end >= size:
            return False
        begin, at = end, 8 * (start + LENGTH_BYTES * number)
        end = begin + (ans.peek(data, at) & (1 << 8 * LENGTH_BYTES) - 1) if number < last else size
        if number >= first:
            tile = tiles[number - first]
            context.forget(tile)
            ans.start_tile(data, begin, tile.cursor)
            tile.cursor[5] = 8 * end
    return end <= size


@routine
def _synthesise(
    model: Record, window: _Window, buffers: _Buffers, plane: int, halved: int, luma_row: int, top: int
) -> None:
    """Turn the row that the tiles have just read into lines of its plane."""
    left, right, order = window.left >> halved, window.right + halved >> halved, window.order + halved
    _gather(buffers, plane, left, right, TILE_SIDE >> halved, top, synthesis.kept(order))
    number, size = luma_row - window.top >> halved, 1 << order
    own, bands, counts, lines = number & 1, buffers.bands[plane], buffers.counts[plane], buffers.lines[plane]
    count = synthesis.across(model.taps, buffers.values, right - left, top, order, bands[own])
    other, line, width = counts[1 - own], number * size - size // 2, (right - left) * size
    if not number:
        synthesis.reflect(bands, own, count)
        other = count
    synthesis.clear(bands[own], count, other)
    synthesis.clear(bands[1 - own], other, count)
    synthesis.down(model.taps, bands, own, max(count, other), order, width, line, lines)
    counts[own] = count
    if luma_row + 1 == window.bottom:
        synthesis.reflect(bands, own, count)
        synthesis.down(model.taps, bands, 1 - own, count, order, width, line + size, lines)
    if not plane and not own:
        multipliers, blocks = buffers.multipliers[number >> 1 & 3], TILE_SIDE // 2
        for block in range(left // 2, (right + 1) // 2):
            grade = buffers.tiles[block // blocks - left // TILE_SIDE].grades[0, 1 + block % blocks]
            multipliers[block - left // 2] = MULTIPLIERS[grade]


@part
def _gather(buffers: _Buffers, plane: int, left: int, right: int, side: int, top: int, kept: int) -> None:
    """The entries of U between two patches, from the tiles that hold them."""
    values, steps, length = buffers.values, buffers.steps[plane], right - left
    for n in range(len(buffers.tiles)):
        tile, origin = buffers.tiles[n], (left // side + n) * side
        for x in range(max(left - origin, 0), min(right - origin, side), LANES):
            place = 1 + origin + x - left
            store(values, place, load(tile.tracks, context.at(plane, VALUES) + x, 32))
            for k in range(1, top + 1):
                if max(SCAN[k] >> 3, SCAN[k] & 7) < kept:
                    store(values, SCAN[k] * values.shape[1] + place, context.values_of(tile, k, x, steps[k]))
    for k in range(top + 1):
        column = values[SCAN[k]]
        column[0], column[np.uint64(length + 1)] = (
            _SIGNS[k] * column[1],
            _SIGNS[k] * column[np.uint64(length)],
        )


@routine
def _write_lines(
    model: Record,
    head: Fields,
    window: _Window,
    buffers: _Buffers,
    matrix: Array,
    corner: tuple[int, int],
    first: int,
    end: int,
    out: Pixels,
) -> None:
    lines, width, finish = buffers.lines, out.shape[1], (head[3], head[7], head[8], head[9])
    left = corner[0] - (window.left << window.order)
    for number in range(first, end):
        y = corner[1] + number - (window.top << window.order)
        luma = lines[0, y & (RING - 1)]
        if window.order == 3 and max(finish[1:]):
            seed = model.noise[(corner[1] + number) % NOISE] + 8 * window.left
            local, luma = buffers.multipliers[y >> 4 & 3], buffers.finished
            rows.finish_luma(lines[0], y, (left, left + width), local, finish, model.noise, seed, luma)
        chroma = y & (RING - 1) if head[2] != GREY else 0
        rows.write_rgb((luma, lines[1, chroma], lines[2, chroma]), left, matrix, out, number, buffers.spare)
