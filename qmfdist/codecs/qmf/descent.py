"""A sweep of block coordinate descent over U: each patch in turn takes its best row, given all the others.

The atoms overlap, so a patch's target is its unrounded row plus what its neighbours' errors leave to it.
The sweep visits a tile's rows in the order of the bitstream, and writes their tokens as it goes.
"""

from typing import NamedTuple

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part, routine
from qmfdist.codecs.qmf import ans, context, tokens, trellis
from qmfdist.codecs.qmf import steps as grading
from qmfdist.codecs.qmf.analysis import LIMIT, mix_rows, product, real
from qmfdist.codecs.qmf.context import Row
from qmfdist.codecs.qmf.layout import (
    EXPECTATIONS,
    RANK_FAMILIES,
    SCAN,
    TABLES,
    TILE_SIDE,
    VALUES,
    Array,
    Record,
)
from qmfdist.codecs.simd import (
    bit_length,
    bits,
    convert,
    lane,
    load,
    maximum,
    minimum,
    shuffle,
    splat,
    store,
    where,
    wide,
    with_lane,
)

NUMBERS = 128
COSTS = np.dtype(
    [
        *trellis.FIELDS,
        ("lengths", "f4", (TABLES, NUMBERS)),
        ("contexts", "u1", (RANK_FAMILIES * EXPECTATIONS,)),  # the trellis's, for each of a level's
    ]
)
PLANE = np.dtype(
    [
        ("gram", "f4", (3, 64)),
        ("gains", "f4", (64,)),  # 1 / the squared norm of each atom
        ("weights", "f4", (64,)),  # the bits that a squared level of error is worth
        ("steps", "i4", (64,)),
    ]
)
WORK = np.dtype(
    [
        *trellis.WORK,
        ("mixed", "f4", (64 * (TILE_SIDE + 2),)),  # the vertical half of the gradient, from the patch before
        ("signs", "i2", (64,)),
        ("coded", "i2", (64,)),
        ("limits", "f4", (3,)),
    ]
)
TOKENS_A_PATCH = 66
FIRST_LIMITS, LATER_LIMITS = (1.0, 0.8, 1.1), (0.8, 0.5, 0.5)
"""In levels: the least target worth a search; the least old entry taken to stay, and to end its patch."""

_to_scan, _from_scan = shuffle(SCAN), shuffle(np.argsort(SCAN))


class Image(NamedTuple):
    """What a sweep reads of an image, and `rounded`, which it improves."""

    chroma: int
    graded: int
    planes: Array
    exact: tuple[Array, ...]
    rounded: tuple[Array, ...]
    grades: Array
    worth: Array
    """For each block: what its errors weigh beside others of as many levels, since its grade is rounded."""


@lean_kernel
def start_tile(tile: Array) -> None:
    context.forget(tile[0])


@lean_kernel
def sweep(
    tables: tuple[Array, Array],
    image: Image,
    span: tuple[int, int, int],
    fresh: bool,
    scratch: tuple[Array, Array],
    out: Array,
) -> int:
    """Improve some rows of a tile, with their chroma, and count the tokens.

    `span` is the first row of luma, the end, and the tile's first column. `fresh` is the first sweep.
    """
    model, costs, tile, work = tables[0][0], tables[1][0], scratch[0][0], scratch[1][0]
    rows, columns, _ = image.exact[0].shape
    length, count = min(columns - span[2], TILE_SIDE), 0
    blocks = slice(span[2] // 2, (span[2] + length + 1) // 2)
    for luma_row in range(span[0], span[1]):
        worth = image.worth[luma_row // 2, blocks]
        if image.graded and luma_row % 2 == 0:
            grades = image.grades[luma_row // 2, blocks]
            count += tokens.add_grades(tile, luma_row % TILE_SIDE == 0, grades, out[count:])
        for plane in range(context.planes_in(image.chroma, luma_row, rows)):
            row, setting = context.row_of(image.chroma, plane, luma_row, length), image.planes[plane]
            number, left = luma_row >> row.halved, span[2] >> row.halved
            u = image.rounded[plane][number, left:]
            context.start_row(tile, row)
            _mix_down(setting.gram, image.exact[plane], image.rounded[plane], number, left, row, fresh, work)
            _guess_contexts(model, setting, work, tile, row, u)
            top = _choose_levels(model, costs, setting, work, tile, row, worth, u)
            context.forget_levels(tile, row)
            tokens.expect_all(model, tile, row, top, top)
            count += tokens.add_levels(model, tile, row, top, out[count:])
            context.expect_first_columns(model, tile, row, setting.steps)
            _choose_first_columns(model, costs, setting, work, tile, row, worth, u, out[count:])
            context.note_first_columns(tile, row)
            count += row.length
    return count


@routine
def _mix_down(
    gram: Array, exact: Array, rounded: Array, number: int, left: int, row: Row, fresh: bool, work: Record
) -> None:
    rows, columns, _ = exact.shape
    for column in range(left - 1, left + row.length + 1):
        sums = splat(np.float32(0), 64)
        if 0 <= column < columns:
            end = number if fresh and column >= left else min(number + 2, rows)  # the rest has no error yet
            for other in range(max(number - 1, 0), end):
                at = (other * columns + column) * 64
                error = real(load(exact, at, 64)) - real(load(rounded, at, 64))
                sums += mix_rows(error, gram, 64 * (other - number + 1))
        store(work.mixed, 64 * (column - left + 1), sums)


@routine
def _guess_contexts(model: Record, setting: Record, work: Record, tile: Record, row: Row, u: Array) -> None:
    """Contexts hang on the levels still to be chosen, so the search takes those of the last sweep."""
    per_level = splat(np.float32(128), 64) / convert(load(setting.steps, 0, 64), np.float32)
    store(tile.ranks, 0, splat(np.int16(0), 64))
    top = 0
    for x in range(row.length):
        old = real(_to_scan(load(u, 64 * x, 64)))
        old = maximum(old, old * -1) * per_level * (np.float32(1) / tile.multipliers[np.uint64(x)])
        kept = where(old > work.limits[1], minimum(old + 0.5, context.SIZE_CAP), 0)
        store(work.coded, 0, convert(convert(kept, np.int32), np.int16) * 2)
        tile.ranks[np.uint64(x)] = rank = max(bit_length(bits(old > work.limits[2])) - 1, 0)
        for k in range(1, rank + 1):
            tile.coded[np.uint64(k * TILE_SIDE + x)] = work.coded[np.uint64(k)]
        top = max(top, rank)
    tokens.expect_all(model, tile, row, top, 63)


@routine
def _choose_levels(
    model: Record,
    costs: Record,
    setting: Record,
    work: Record,
    tile: Record,
    row: Row,
    worth: Array,
    u: Array,
) -> int:
    """Choose all but the first column, for a row of patches. Gives the highest rank."""
    sizes = convert(load(setting.steps, 0, 64), np.float32) * (1 / 128)  # of a level, in 16ths
    per_level, mixed, top = splat(np.float32(1), 64) / sizes, work.mixed, 0
    for x in range(row.length):
        old, multiplier = real(load(u, 64 * x, 64)), np.float32(tile.multipliers[np.uint64(x)])
        pull = product(load(mixed, 64 * x, 64), setting.gram, 0)
        pull += product(load(mixed, 64 * x + 128, 64), setting.gram, 128)
        pull += product(load(mixed, 64 * x + 64, 64), setting.gram, 64)
        target = _to_scan(old + pull * load(setting.gains, 0, 64))
        targets = minimum(maximum(target, target * -1), LIMIT) * per_level * (np.float32(1) / multiplier)
        reach = max(bit_length(bits(targets > work.limits[0])) - 1, 0)
        rank, new = 0, splat(np.int16(0), 64)
        if reach:
            store(work.targets, 0, targets)
            store(work.weights, 0, load(setting.weights, 0, 64) * worth[np.uint64(x >> 1 - row.halved)])
            store(work.signs, 0, where(target < 0, splat(np.int16(-1), 64), 0))
            for k in range(1, reach + 1):
                work.contexts[np.uint64(k)] = costs.contexts[
                    np.uint16(tile.contexts[np.uint64(k * TILE_SIDE + x)])
                ]
            rank = trellis.search(costs, work, reach, costs.lengths[tokens.rank_table(model, tile, x)])
            levels, signs = load(work.chosen, 0, 64), load(work.signs, 0, 64)
            entries = convert(convert(minimum(levels * sizes * multiplier + 0.5, LIMIT), np.int32), np.int16)
            new = _from_scan((entries ^ signs) - signs)
            store(work.coded, 0, convert(convert(levels, np.int32), np.int16) * 2 - signs)
            for k in range(1, rank + 1):
                tile.coded[np.uint64(k * TILE_SIDE + x)] = work.coded[np.uint64(k)]
        tile.ranks[np.uint64(x)], top = rank, max(top, rank)
        new = with_lane(new, 0, u[np.uint64(x), 0])
        store(u, 64 * x, new)
        change = mix_rows(old - real(new), setting.gram, 64)
        store(mixed, 64 * x + 64, load(mixed, 64 * x + 64, 64) + change)
    return top


@routine
def _choose_first_columns(
    model: Record,
    costs: Record,
    setting: Record,
    work: Record,
    tile: Record,
    row: Row,
    worth: Array,
    u: Array,
    out: Array,
) -> None:
    value, share = context.first_left(tile, row), context.left_share(model, row)
    step, change = int(setting.steps[0]), 0.0
    for x in range(row.length):
        at = np.uint64(x)
        pull = 0.0
        for n in range(24):
            pull += work.mixed[np.uint64(64 * (x + n // 8) + n % 8)] * setting.gram[n // 8, 8 * (n % 8)]
        pull += change * setting.gram[0, 0] * setting.gram[1, 0]
        target = min(max(u[at, 0] + pull * setting.gains[0], -LIMIT), LIMIT) / 2
        table, expected = tokens.table_at(model, tile, 0, x), context.predict(tile, row, x, value, share)
        miss, multiplier = target - expected, tile.multipliers[at]
        weight = setting.weights[0] * worth[np.uint64(x >> 1 - row.halved)]
        index = _round_first(min(abs(miss) * 256 / step, 32000) / multiplier, weight, costs.lengths[table])
        out[at] = ans.token(table, index, int(index > 0), int(miss < 0))
        tile.coded[at] = 2 * index + (miss < 0)
        misses = grading.dequantize(splat(tile.coded[at], 16), splat(multiplier, 16), step)
        tile.tracks[np.uint64(context.at(row.plane, VALUES) + x)] = value = wide(
            np.int16(expected + lane(misses, 0))
        )
        change, u[at, 0] = u[at, 0] - 2 * value, min(max(2 * value, -32767), 32767)


@part
def _round_first(target: float, weight: float, lengths: Array) -> int:
    below = int(target)
    if below + 1 >= NUMBERS:
        return int(target + 0.5)
    extra = lengths[np.uint64(below + 1)] - lengths[np.uint64(below)] + (below == 0)
    return below + int(weight * (2 * (target - below) - 1) > extra)
