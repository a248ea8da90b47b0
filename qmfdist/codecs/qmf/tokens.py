"""The numbers of one row of patches, each with its table, in the order in which `parsing` reads them."""

import numpy as np

from qmfdist.codecs.jit import part, routine
from qmfdist.codecs.qmf import ans, context
from qmfdist.codecs.qmf import steps as grading
from qmfdist.codecs.qmf.context import Row
from qmfdist.codecs.qmf.layout import (
    EVEN_RANKS,
    GRADE_TABLES,
    STAGE_COUNT,
    STAGES,
    STATE_BITS,
    TILE_SIDE,
    Array,
    Record,
)
from qmfdist.codecs.simd import splat, store, wide


@part
def table_at(model: Record, tile: Record, recipe: int, x: int) -> int:
    return wide(model.tables[np.uint16(tile.contexts[np.uint64(recipe * TILE_SIDE + x)])]) >> STATE_BITS


@part
def rank_table(model: Record, tile: Record, x: int) -> int:
    return table_at(model, tile, EVEN_RANKS + (x & 1), x)


@routine
def expect_all(model: Record, tile: Record, row: Row, top: int, reach: int) -> None:
    """Note the tile's ranks and its levels up to column `top`, and find the contexts up to column `reach`."""
    context.note_ranks(tile, row)
    for stage in range(STAGE_COUNT):
        context.note_levels(tile, row, stage, top)
    for odd in range(2):
        context.expect_ranks(model, tile, row, odd)
    context.expect_levels(model, tile, row, 1, reach + 1, -1)


@routine
def add_grades(tile: Record, first_row: bool, grades: Array, tokens: Array) -> int:
    grading.start_grades(tile)
    for block, grade in enumerate(grades):
        expected, table = grading.expect_grade(tile, first_row, block, len(grades))
        tokens[block] = ans.token(GRADE_TABLES + table, grading.number_of(grade, expected), 0, 0)
        tile.grades[0, block + 1] = grade
    return len(grades)


@routine
def add_levels(model: Record, tile: Record, row: Row, top: int, tokens: Array) -> int:
    """The ranks and then the levels. Counts them."""
    count = 0
    for odd in range(2):
        for x in range(odd, row.length, 2):
            tokens[np.uint64(count)] = ans.token(rank_table(model, tile, x), tile.ranks[np.uint64(x)], 0, 0)
            count += 1
    store(tile.phases, 0, splat(np.uint16(0), 64))
    for stage in range(STAGE_COUNT):
        for n in range(context.queue_levels(tile, row, STAGES[stage], min(STAGES[stage + 1], top + 1))):
            place = wide(tile.queue[np.uint64(n)])
            k, x = place >> 6, place & TILE_SIDE - 1
            coded, phase = wide(tile.coded[np.uint64(place)]), wide(tile.phases[np.uint64(x)])
            level, table = coded >> 1, table_at(model, tile, k, x) + (phase & ans.ODD > 0)
            number = (level + 1 >> 1) - (tile.ranks[np.uint64(x)] == k)  # the last level is never zero
            tokens[np.uint64(count)] = ans.token(table, number, int(level > 0), coded & 1)
            tile.phases[np.uint64(x)] = model.phases[np.uint64(phase + (level & 3))]
            count += 1
    return count
