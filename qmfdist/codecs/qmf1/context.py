"""What the coder expects of a patch's levels, from the levels before them and from nearby patches.

Each level adds a row of `by_level` to its patch's cell: 64 numbers that say how busy each frequency is.
A column's expected level weighs the patch's own cell so far, its rank, and its neighbours' cells.
"""

import numpy as np

from qmfdist.codecs.jit import kernel, part
from qmfdist.codecs.qmf1 import maps as map_rows
from qmfdist.codecs.qmf1.grid import Grid, Row, row_at, slot
from qmfdist.codecs.qmf1.header import HALVED
from qmfdist.codecs.qmf1.layout import LAG, LEVEL, LEVEL_BUCKETS, LEVEL_CAP, Array, Record
from qmfdist.codecs.simd import Vec, convert, load, scale, shuffle, store, where, wide

_COLUMNS = np.arange(64, dtype=np.int16)
HISTORY = 64 * (64 + LAG)
_first_columns = shuffle(range(8))
_even, _odd = shuffle(range(0, 64, 2)), shuffle(range(1, 64, 2))


@kernel
def aligned(count: int) -> Array:
    """16-bit integers, not yet set, that start on a cache line."""
    raw = np.empty(count + 32, np.int16)
    start = -wide(raw.ctypes.data) % 64 // 2
    return raw[start : start + count]


@kernel
def new_memory(grid: Grid) -> tuple[Array, Array]:
    """The cells and the maps."""
    slots, columns = 1 + 4 * grid[3], grid[1]
    cells = aligned(slots * columns * 64).reshape(slots, columns, 64)
    cells[0] = 0
    return cells, np.zeros((slots, map_rows.COUNT, columns + 66), np.int16)


@kernel
def column_steps(model: Array, step: int, chroma: int) -> Array:
    """Each plane's step for each column, in 256ths, from the header's δ."""
    steps = np.empty((3, 64), np.int32)
    for plane in range(3):
        for k in range(64):
            steps[plane, k] = max(step * model[0].steps[chroma if plane else 0, k] >> 8, 1)
    return steps


@part
def start_row(cells: Array, maps: Array, grid: Grid, plane: int, luma_row: int) -> Row:
    row = row_at(grid, plane, luma_row)
    if plane == 1 and grid[2] == HALVED:
        top, bottom, last = slot(grid, 0, 2 * row.number), slot(grid, 0, luma_row), grid[1] - 1
        for column in range(row.length):
            left, right = 128 * column, 64 * min(2 * column + 1, last)
            pooled = (load(cells[top], left, 64) >> 2) + (load(cells[top], right, 64) >> 2)
            pooled += (load(cells[bottom], left, 64) >> 2) + (load(cells[bottom], right, 64) >> 2)
            store(cells[row.luma], 64 * column, pooled)
        for which in range(map_rows.VALUES):
            for x in range(0, row.length, 32):
                both = load(maps[top, which], 1 + 2 * x, 64) + load(maps[bottom, which], 1 + 2 * x, 64)
                store(maps[row.luma, which], 1 + x, (_even(both) + _odd(both)) >> 2)
    return row


@part
def by_neighbours(model: Record, cells: Array, row: Row, column: int, left: Vec) -> Vec:
    """The neighbours' part of each expected level, in 256ths. The nearest stands in for a missing one."""
    weights, at, pitch = model.by_neighbour, row.plane * 5 * 64, cells.shape[1]
    top = corners = left
    if row.number:
        above = row.above * pitch
        top = load(cells, 64 * (above + column), 64)
        corners = load(cells, 64 * (above + max(column - 1, 0)), 64) >> 1
        corners += load(cells, 64 * (above + min(column + 1, row.length - 1)), 64) >> 1
    expected = scale(top, load(weights, at + 64, 64)) + scale(corners, load(weights, at + 128, 64))
    if row.plane:
        expected += scale(load(cells, 64 * (row.luma * pitch + column), 64), load(weights, at + 192, 64))
        expected += scale(load(cells, 64 * (row.before * pitch + column), 64), load(weights, at + 256, 64))
    return expected + scale(left, load(weights, at, 64))


@part
def first_left(cells: Array, row: Row) -> Vec:
    return load(cells[row.above], 0, 64)


@part
def by_rank(model: Record, plane: int, rank: int) -> Vec:
    return load(model.by_rank, (plane * 64 + rank) * 64, 64)


@part
def start_patch(history: Array, expected: Vec) -> None:
    """Row k of `history` holds the expected levels as column k may know them."""
    for k in range(1, LAG + 1):
        store(history, 64 * k, _first_columns(expected))


@part
def add_level(model: Record, history: Array, plane: int, column: int, level: int, expected: Vec) -> Vec:
    expected += load(model.by_level, (plane * 64 + column) * 64, 64) * min(level, LEVEL_CAP)
    store(history, 64 * (column + LAG), expected)
    return expected


@part
def level_context(derived: Record, history: Array, plane: int, column: int) -> int:
    """Four tables share a context: + 1 in an odd phase, + 2 for the last column."""
    expected = np.uint16(history[np.uint64(65 * column)])
    return (plane > 0) * LEVEL_BUCKETS + int(derived.buckets[LEVEL, np.uint64(expected >> 3)])


@part
def level_of(index: int, phase: int) -> int:
    return 2 * index - (phase & (index > 0))


@part
def next_phase(derived: Record, phase: int, index: int) -> int:
    return wide(derived.after_even[np.uint64(phase)]) ^ 2 * (index & 1)


@part
def dequantize(coded: Array, rank: int, steps: Array) -> Vec:
    """A row of U in 16ths, without its first column, from level << 1 | sign, and from steps in 256ths."""
    both = load(coded, 0, 64)
    sizes = convert((convert(both >> 1, np.int32) * load(steps, 0, 64) + 8) >> 4, np.int16)
    signs = (both & 1) * -1
    return where(load(_COLUMNS, 0, 64) < rank + 1, (sizes ^ signs) - signs, 0)
