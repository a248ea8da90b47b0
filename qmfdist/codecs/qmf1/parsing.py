"""Reading one row of patches: all its ranks, then all its levels, then all its first columns.

Each number's table hangs on numbers read before it. Three passes keep those chains short.
"""

from typing import NamedTuple

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf1 import ans, context
from qmfdist.codecs.qmf1 import maps as map_rows
from qmfdist.codecs.qmf1.grid import Row
from qmfdist.codecs.qmf1.layout import DC, RANK, Array, Record
from qmfdist.codecs.qmf1.maps import MISSES, PREDICTION, RANKS, VALUES
from qmfdist.codecs.simd import Vec, bits, splat, store, wide

WORK = np.dtype([("history", "i2", (context.HISTORY,)), ("coded", "i2", (64,))])


class Entries(NamedTuple):
    """The rows of U of one row of patches, first columns aside, and room to find them in."""

    values: Array
    masks: Array
    """The columns of each patch that are not zero, as bits. The rest of `values` is stale."""
    ranks: Array
    sums: Array
    predictions: Array
    work: Array


@part
def read_row(
    model: Record,
    derived: Record,
    steps: Array,
    cells: Array,
    maps: Array,
    row: Row,
    entries: Entries,
    data: Array,
    position: int,
    state: int,
) -> tuple[int, int]:
    """Fill `entries`, and the row's cells and maps. The first columns are in the map VALUES."""
    position, state = _read_ranks(model, derived, maps, row, entries, data, position, state)
    position, state = _read_levels(model, derived, steps, cells, maps, row, entries, data, position, state)
    map_rows.reflect(maps, row)
    position, state = _read_first_columns(model, derived, steps[0], maps, row, entries, data, position, state)
    map_rows.reflect(maps, row)
    return position, state


@part
def _read_ranks(
    model: Record,
    derived: Record,
    maps: Array,
    row: Row,
    entries: Entries,
    data: Array,
    position: int,
    state: int,
) -> tuple[int, int]:
    weight = map_rows.weigh(model, maps, row, RANK, entries.sums)
    left, roots = map_rows.first_left(maps, row, RANKS), maps[row.here, RANKS, 1:]
    for column in range(row.length):
        at = np.uint64(column)
        table = map_rows.table(derived, row.plane, RANK, entries.sums[at] + weight * left)
        rank, left, _, position, state = ans.read(derived, table, data, ans.within(data, position), state)
        entries.ranks[at], roots[at] = rank & 63, left  # only a damaged stream passes 63
    return position, state


@lean_kernel
def _read_levels(
    model: Record,
    derived: Record,
    steps: Array,
    cells: Array,
    maps: Array,
    row: Row,
    entries: Entries,
    data: Array,
    position: int,
    state: int,
) -> tuple[int, int]:
    plane, cell, work = row.plane, context.first_left(cells, row), entries.work[0]
    for column in range(row.length):
        rank = wide(entries.ranks[np.uint64(column)])
        if rank:
            base = context.by_rank(model, plane, rank) + context.by_neighbours(
                model, cells, row, column, cell
            )
            context.start_patch(work.history, base)
            chain = base, 0, ans.within(data, position), state
            for k in range(1, rank):
                chain = _read_level(model, derived, work, plane, k, 0, data, chain)
            expected, _, position, state = _read_level(model, derived, work, plane, rank, 1, data, chain)
            cell, values = expected - base, context.dequantize(work.coded, rank, steps)
            store(entries.values, 64 * column, values)
        else:
            cell = values = splat(np.int16(0), 64)
        entries.masks[np.uint64(column)] = bits(values < 0) | bits(values > 0)
        store(cells[row.here], 64 * column, cell)
        map_rows.note_levels(derived, maps, row, column, cell, values)
    return position, state


@part
def _read_level(
    model: Record,
    derived: Record,
    work: Record,
    plane: int,
    column: int,
    last: int,
    data: Array,
    chain: tuple[Vec, int, int, int],
) -> tuple[Vec, int, int, int]:
    expected, phase, position, state = chain
    table = 4 * context.level_context(derived, work.history, plane, column) + 2 * last + (phase & 1)
    index, _, sign, position, state = ans.read(derived, table, data, position, state)
    index += last  # the last level is never zero
    level = context.level_of(index, phase)
    work.coded[np.uint64(column)] = 2 * level + sign
    expected = context.add_level(model, work.history, plane, column, level, expected)
    return expected, context.next_phase(derived, phase, index), position + (index > 0), state


@part
def _read_first_columns(
    model: Record,
    derived: Record,
    step: int,
    maps: Array,
    row: Row,
    entries: Entries,
    data: Array,
    position: int,
    state: int,
) -> tuple[int, int]:
    weight = map_rows.weigh(model, maps, row, DC, entries.sums)
    share = map_rows.weigh(model, maps, row, PREDICTION, entries.predictions)
    miss, value = map_rows.first_left(maps, row, MISSES), map_rows.first_left(maps, row, VALUES)
    misses, values = maps[row.here, MISSES, 1:], maps[row.here, VALUES, 1:]
    for column in range(row.length):
        at = np.uint64(column)
        table = map_rows.table(derived, row.plane, DC, entries.sums[at] + weight * miss)
        index, miss, sign, position, state = ans.read(derived, table, data, ans.within(data, position), state)
        position += index > 0
        value = map_rows.dc_value(entries.predictions[at] + share * value, index, sign, step)
        misses[at], values[at] = miss, value
    return position, state
