"""Reading one row of patches in a tile: its grades, its ranks, its levels, and its first columns.

U is read column by column, as in the paper. So the tables of a whole stage of columns are known at once.
"""

import numpy as np

from qmfdist.codecs.jit import part, routine
from qmfdist.codecs.qmf import ans, context
from qmfdist.codecs.qmf import steps as grading
from qmfdist.codecs.qmf.ans import Bits
from qmfdist.codecs.qmf.context import Row
from qmfdist.codecs.qmf.layout import (
    EVEN_RANKS,
    GRADE_TABLES,
    LANES,
    STAGE_COUNT,
    STAGES,
    STATES,
    TILE_SIDE,
    VALUES,
    Array,
    Record,
)
from qmfdist.codecs.simd import load, splat, store, wide

_PLACES = np.arange(TILE_SIDE, dtype=np.uint16)


@routine
def read_grades(model: Record, tile: Record, first_row: bool, count: int, data: Array) -> None:
    grading.start_grades(tile)
    position = ans.within(data, tile.cursor[0])
    for block in range(count):
        expected, table = grading.expect_grade(tile, first_row, block, count)
        slots = STATES * (GRADE_TABLES + table)
        coded, _, (position, _) = ans.read(model, slots, data, tile.cursor, 0, ans.bits_at(data, position))
        ans.next_turn(tile.cursor)
        tile.grades[0, block + 1] = grading.grade_from(coded >> 1, expected)
    tile.cursor[0] = position


@routine
def read_row(model: Record, tile: Record, row: Row, steps: Array, data: Array) -> int:
    """Fill the tile's ranks, coded levels and tracks. Gives the highest rank."""
    context.start_row(tile, row)
    store(tile.phases, 0, splat(np.uint16(0), 64))
    top = _read_ranks(model, tile, row, data)
    for stage in range(STAGE_COUNT):
        first, end = STAGES[stage], min(STAGES[stage + 1], top + 1)
        if first > top:
            break
        context.expect_levels(model, tile, row, first, end, context.reaching(tile, first))
        _read_levels(model, tile, context.queue_levels(tile, row, first, end), data)
        context.note_levels(tile, row, stage, top)
    context.expect_first_columns(model, tile, row, steps)
    _read_first_columns(model, tile, row, steps[0], data)
    context.note_first_columns(tile, row)
    return top


@part
def _read_ranks(model: Record, tile: Record, row: Row, data: Array) -> int:
    store(tile.ranks, 0, splat(np.int16(0), 64))
    top = 0
    for odd in range(2):
        context.expect_ranks(model, tile, row, odd)
        start = (EVEN_RANKS + odd) * TILE_SIDE
        store(tile.coded, start, splat(np.int16(0), 64))
        store(tile.queue, 0, load(_PLACES, 0, 32) * 2 + (start + odd))
        _read_numbers(model, tile, (row.length + 1 - odd) // 2, data)
        ranks = load(tile.coded, start, 64) >> 1 & 63  # only a damaged stream passes 63
        store(tile.ranks, 0, load(tile.ranks, 0, 64) + ranks)
        top = context.note_ranks(tile, row)
    return top


@part
def _read_first_columns(model: Record, tile: Record, row: Row, step: int, data: Array) -> None:
    store(tile.queue, 0, load(_PLACES, 0, 64))
    _read_numbers(model, tile, row.length, data)
    for x in range(0, row.length, LANES):
        misses = grading.dequantize(load(tile.coded, x, 32), load(tile.multipliers, x, 32), step)
        store(tile.contexts, x, misses)
    value, share, values = (
        context.first_left(tile, row),
        context.left_share(model, row),
        context.at(row.plane, VALUES),
    )
    for x in range(row.length):
        value = wide(np.int16(context.predict(tile, row, x, value, share) + tile.contexts[np.uint64(x)]))
        tile.tracks[np.uint64(values + x)] = value


@routine
def _read_levels(model: Record, tile: Record, count: int, data: Array) -> None:
    """Most of the decoder's time."""
    _read_queue(model, tile, count, True, data)


@routine
def _read_numbers(model: Record, tile: Record, count: int, data: Array) -> None:
    """Ranks and first columns, which have no trellis."""
    _read_queue(model, tile, count, False, data)


@part
def _read_queue(model: Record, tile: Record, count: int, trellis: bool, data: Array) -> None:
    """Four at a time, each state has its turn, and none need move."""
    position = ans.within(data, tile.cursor[0])
    for n in range(0, count - 3, 4):
        at = _read_one(model, tile, n, 0, trellis, data, ans.bits_at(data, position))
        at = _read_one(model, tile, n + 1, 1, trellis, data, at)
        at = _read_one(model, tile, n + 2, 2, trellis, data, at)
        position, _ = _read_one(model, tile, n + 3, 3, trellis, data, at)
    for n in range(count & ~3, count):
        position, _ = _read_one(model, tile, n, 0, trellis, data, ans.bits_at(data, position))
        ans.next_turn(tile.cursor)
    tile.cursor[0] = position


@part
def _read_one(model: Record, tile: Record, n: int, turn: int, trellis: bool, data: Array, at: Bits) -> Bits:
    place = wide(tile.queue[np.uint64(n)])
    x = np.uint64(place & TILE_SIDE - 1)
    phase = wide(tile.phases[x]) if trellis else 0
    slots = wide(model.tables[np.uint16(tile.contexts[np.uint64(place)])]) + (phase & ans.ODD)
    coded, low, at = ans.read(model, slots, data, tile.cursor, turn, at)
    tile.coded[np.uint64(place)] = coded
    if trellis:
        tile.phases[x] = model.phases[np.uint64(phase | low)]
    return at
