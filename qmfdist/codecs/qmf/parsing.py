"""Reading one row of patches in a tile: its grades, its ranks, its levels, and its first columns.

U is read column by column, as in the paper. So the tables of a whole stage of columns are known at once.
"""

import numpy as np

from qmfdist.codecs.jit import part, routine
from qmfdist.codecs.qmf import ans, context
from qmfdist.codecs.qmf import steps as grading
from qmfdist.codecs.qmf.ans import Cursor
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


@part
def _resume(tile: Record, data: Array) -> Cursor:
    return ans.within(data, tile.cursor[0]), tile.cursor[1], tile.cursor[2], tile.cursor[3], tile.cursor[4]


@part
def pause(tile: Record, cursor: Cursor) -> None:
    tile.cursor[0], tile.cursor[1], tile.cursor[2], tile.cursor[3], tile.cursor[4] = cursor


@routine
def read_grades(model: Record, tile: Record, first_row: bool, count: int, data: Array) -> None:
    grading.start_grades(tile)
    cursor = _resume(tile, data)
    for block in range(count):
        expected, table = grading.expect_grade(tile, first_row, block, count)
        number, _, cursor, _ = ans.read(
            model, STATES * (GRADE_TABLES + table), data, cursor, ans.peek(data, cursor[0])
        )
        tile.grades[0, block + 1] = grading.grade_from(number, expected)
    pause(tile, cursor)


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
        _read_queue(model, tile, context.queue_levels(tile, row, first, end), wide(0), data)
        context.note_levels(tile, row, stage, top)
    store(tile.phases, 0, splat(np.uint16(0), 64))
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
        _read_queue(model, tile, (row.length + 1 - odd) // 2, wide(ans.FROZEN), data)
        ranks = load(tile.coded, start, 64) >> 1 & 63  # only a damaged stream passes 63
        store(tile.ranks, 0, load(tile.ranks, 0, 64) + ranks)
        top = context.note_ranks(tile, row)
    return top


@part
def _read_first_columns(model: Record, tile: Record, row: Row, step: int, data: Array) -> None:
    store(tile.queue, 0, load(_PLACES, 0, 64))
    _read_queue(model, tile, row.length, wide(ans.FROZEN), data)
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
def _read_queue(model: Record, tile: Record, count: int, frozen: int, data: Array) -> None:
    """Most of the decoder's time. Four at a time, the states stay in their registers."""
    cursor, phases = _resume(tile, data), model.phases[frozen:]
    for n in range(0, count - 3, 4):
        chain = _read_one(model, tile, n, phases, data, (cursor, ans.peek(data, cursor[0])))
        chain = _read_one(model, tile, n + 1, phases, data, chain)
        chain = _read_one(model, tile, n + 2, phases, data, chain)
        cursor = _read_one(model, tile, n + 3, phases, data, chain)[0]
    for n in range(count & ~3, count):
        cursor = _read_one(model, tile, n, phases, data, (cursor, ans.peek(data, cursor[0])))[0]
    pause(tile, cursor)


@part
def _read_one(
    model: Record, tile: Record, n: int, phases: Array, data: Array, chain: tuple[Cursor, int]
) -> tuple[Cursor, int]:
    place = wide(tile.queue[np.uint64(n)])
    x = np.uint64(place & TILE_SIDE - 1)
    phase, table = wide(tile.phases[x]), wide(model.tables[np.uint16(tile.contexts[np.uint64(place)])])
    value, sign, cursor, ahead = ans.read(model, STATES * table + (phase & ans.ODD), data, chain[0], chain[1])
    tile.coded[np.uint64(place)] = 2 * value + sign
    tile.phases[x] = phases[np.uint64(phase + (value & 3))]
    return cursor, ahead
