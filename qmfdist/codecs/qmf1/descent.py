"""A sweep of block coordinate descent over U: each patch in turn takes its best row, given all the others.

The atoms overlap, so a patch's target is its unrounded row plus what its neighbours' errors leave to it.
The sweep visits patches in the order of the bitstream, and writes their tokens as it goes.
"""

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf1 import context, trellis
from qmfdist.codecs.qmf1 import maps as map_rows
from qmfdist.codecs.qmf1.analysis import LIMIT, product, real
from qmfdist.codecs.qmf1.ans import root_of, token
from qmfdist.codecs.qmf1.grid import Grid, Row, planes_in
from qmfdist.codecs.qmf1.layout import DC, LEVEL_CAP, RANK, SCAN, TABLES, Array, Record
from qmfdist.codecs.qmf1.maps import MISSES, PREDICTION, RANKS, VALUES
from qmfdist.codecs.qmf1.vectors import convert, load, splat
from qmfdist.codecs.simd import Vec, bit_length, bits, maximum, minimum, shuffle, store, where, with_lane

NUMBERS = 128
COSTS = np.dtype([*trellis.FIELDS, ("lengths", "f4", (TABLES, NUMBERS))])
PLANE = np.dtype(
    [
        ("gram", "f4", (3, 64)),
        ("gains", "f4", (64,)),  # 1 / the squared norm of each atom
        ("weights", "f4", (64,)),  # the bits that a squared level of error is worth
        ("steps", "i4", (64,)),
    ]
)
WORK = np.dtype(
    [*trellis.WORK, ("history", "i2", (context.HISTORY,)), ("coded", "i2", (64,)), ("limits", "f4", (3,))]
)
TOKENS_A_PATCH = 65
FIRST_LIMITS, LATER_LIMITS = (1.1, 0.8, 1.3), (0.8, 0.5, 0.5)
"""In levels: the least target worth a search; the least old entry taken to stay, and to end its patch."""

_to_scan, _from_scan = shuffle(SCAN), shuffle(np.argsort(SCAN))
_transpose = shuffle(n % 8 * 8 + n // 8 for n in range(64))


@lean_kernel
def sweep(
    tables: tuple[Array, Array, Array],
    planes: Array,
    grid: Grid,
    rows: tuple[int, int],
    exact: tuple[Array, ...],
    rounded: tuple[Array, ...],
    scratch: tuple[Array, Array, Array, Array, Array],
    tokens: Array,
) -> int:
    """Improve `rounded` in these rows of luma patches and the chroma rows with them. Counts the tokens."""
    model, derived, costs = tables[0][0], tables[1][0], tables[2][0]
    cells, maps, mixed, sums, work = scratch
    count = 0
    for luma_row in range(rows[0], rows[1]):
        for plane in range(planes_in(grid, luma_row)):
            row = context.start_row(cells, maps, grid, plane, luma_row)
            setting, u = planes[plane], rounded[plane][row.number]
            _mix_down(setting.gram, exact[plane], rounded[plane], row.number, mixed)
            count += _choose_levels(
                model, derived, costs, setting, work[0], cells, maps, row, mixed, sums[0], u, tokens[count:]
            )
            map_rows.reflect(maps, row)
            _choose_first_columns(model, derived, costs, setting, maps, row, mixed, sums, u, tokens[count:])
            map_rows.reflect(maps, row)
            count += row.length
    return count


@part
def _mix_down(gram: Array, exact: Array, rounded: Array, row: int, mixed: Array) -> None:
    """The vertical half of the gradient, for a row of patches. It has a blank patch at either end."""
    rows, length, _ = exact.shape
    for column in range(length):
        sums = splat(np.float32(0), 64)
        for other in range(max(row - 1, 0), min(row + 2, rows)):
            at = (other * length + column) * 64
            error = real(_transpose(load(exact, at, 64))) - real(_transpose(load(rounded, at, 64)))
            sums += product(error, gram, 64 * (other - row + 1))
        store(mixed, 64 * column + 64, _transpose(sums))
    store(mixed, 64 * length + 64, splat(np.float32(0), 64))


@lean_kernel
def _choose_levels(
    model: Record,
    derived: Record,
    costs: Record,
    setting: Record,
    work: Record,
    cells: Array,
    maps: Array,
    row: Row,
    mixed: Array,
    sums: Array,
    u: Array,
    tokens: Array,
) -> int:
    """Choose all but the first column, for a row of patches. Counts the tokens of ranks and levels."""
    plane, own, count = row.plane, maps[row.here], row.length
    weight = map_rows.weigh(model, maps, row, RANK, sums)
    left, cell = map_rows.first_left(maps, row, RANKS), context.first_left(cells, row)
    per_level = splat(np.float32(16), 64) / convert(load(setting.steps, 0, 64), np.float32)
    for column in range(row.length):
        old = real(load(u, 64 * column, 64))
        pull = product(load(mixed, 64 * column, 64), setting.gram, 0)
        pull += product(load(mixed, 64 * column + 128, 64), setting.gram, 128)
        pull += product(load(mixed, 64 * column + 64, 64), setting.gram, 64)
        target = _to_scan(old + pull * load(setting.gains, 0, 64))
        targets = minimum(maximum(target, target * -1), LIMIT) * per_level
        reach = max(bit_length(bits(targets > work.limits[0])) - 1, 0)
        table = map_rows.table(derived, plane, RANK, sums[np.uint64(column)] + weight * left)
        rank = 0
        if reach:
            base = context.by_neighbours(model, cells, row, column, cell)
            store(work.targets, 0, targets)
            _guess_contexts(
                model, derived, work, plane, base, _to_scan(maximum(old, old * -1)) * per_level, reach
            )
            rank = trellis.search(costs, work, setting.weights, reach, costs.lengths[table])
            base += context.by_rank(model, plane, rank)
            cell = _emit_levels(model, derived, work, plane, base, rank, bits(target < 0), tokens[count:])
            count += rank
            values = context.dequantize(work.coded, rank, setting.steps)
        else:
            cell = values = splat(np.int16(0), 64)
        tokens[np.uint64(column)] = token(table, rank, 0, 0)
        store(cells[row.here], 64 * column, cell)
        own[RANKS, np.uint64(1 + column)] = left = root_of(derived, rank)
        map_rows.note_levels(derived, maps, row, column, cell, values)

        new = with_lane(_from_scan(values), 0, u[np.uint64(column), 0])
        store(u, 64 * column, new)
        change = _transpose(product(_transpose(old - real(new)), setting.gram, 64))
        store(mixed, 64 * column + 64, load(mixed, 64 * column + 64, 64) + change)
    return count


@part
def _guess_contexts(
    model: Record, derived: Record, work: Record, plane: int, expected: Vec, old: Vec, reach: int
) -> None:
    """Contexts hang on the levels still to be chosen, so the search takes those of the last sweep."""
    kept = where(old > work.limits[1], minimum(old + 0.5, LEVEL_CAP), 0)
    store(work.indices, 0, convert(kept, np.int32))
    expected += context.by_rank(model, plane, max(bit_length(bits(old > work.limits[2])) - 1, 1))
    context.start_patch(work.history, expected)
    for k in range(1, reach + 1):
        work.contexts[np.uint64(k)] = context.level_context(derived, work.history, plane, k)
        expected = context.add_level(model, work.history, plane, k, work.indices[np.uint64(k)], expected)


@part
def _emit_levels(
    model: Record,
    derived: Record,
    work: Record,
    plane: int,
    base: Vec,
    rank: int,
    signs: int,
    tokens: Array,
) -> Vec:
    """Turn `work.indices` into tokens and `work.coded`, as the decoder will read them. Gives the cell."""
    expected, phase = base, 0
    context.start_patch(work.history, expected)
    for k in range(1, rank + 1):
        index, last, sign = int(work.indices[np.uint64(k)]), int(k == rank), signs >> k & 1
        table = 4 * context.level_context(derived, work.history, plane, k) + 2 * last + (phase & 1)
        tokens[np.uint64(k - 1)] = token(table, index - last, int(index > 0), sign)
        level, phase = context.level_of(index, phase), context.next_phase(derived, phase, index)
        work.coded[np.uint64(k)] = 2 * level + sign
        expected = context.add_level(model, work.history, plane, k, level, expected)
    return expected - base


@lean_kernel
def _choose_first_columns(
    model: Record,
    derived: Record,
    costs: Record,
    setting: Record,
    maps: Array,
    row: Row,
    mixed: Array,
    sums: Array,
    u: Array,
    tokens: Array,
) -> None:
    weight = map_rows.weigh(model, maps, row, DC, sums[0])
    share = map_rows.weigh(model, maps, row, PREDICTION, sums[1])
    miss, value = map_rows.first_left(maps, row, MISSES), map_rows.first_left(maps, row, VALUES)
    step, change = int(setting.steps[0]), 0.0
    for column in range(row.length):
        at = np.uint64(column)
        pull = 0.0
        for n in range(24):
            pull += mixed[np.uint64(64 * (column + n // 8) + n % 8)] * setting.gram[n // 8, 8 * (n % 8)]
        pull += change * setting.gram[0, 0] * setting.gram[1, 0]
        target = min(max(u[at, 0] + pull * setting.gains[0], -LIMIT), LIMIT)
        table = map_rows.table(derived, row.plane, DC, sums[0, at] + weight * miss)
        expected = sums[1, at] + share * value
        difference = target - map_rows.dc_value(expected, 0, 0, step)
        index = _round_dc(abs(difference) * (16 / step), setting.weights[0], costs.lengths[table])
        tokens[at] = token(table, index, int(index > 0), int(difference < 0))
        value = map_rows.dc_value(expected, index, int(difference < 0), step)
        change, miss = u[at, 0] - value, root_of(derived, index)
        maps[row.here, MISSES, column + 1] = miss
        maps[row.here, VALUES, column + 1] = u[at, 0] = value


@part
def _round_dc(target: float, weight: float, lengths: Array) -> int:
    below = min(int(target), 30000)
    if below + 1 >= NUMBERS:
        return min(int(target + 0.5), 30000)
    extra = lengths[np.uint64(below + 1)] - lengths[np.uint64(below)] + (below == 0)
    return below + int(weight * (2 * (target - below) - 1) > extra)
