"""What the coder expects of a patch's rank and first column, from a few numbers about nearby patches.

Those numbers lie in maps, one entry a patch and one more at each end of a row, so that a stencil weighs
them for a whole row at once. Only the patch to the left is added one patch at a time.
"""

import numpy as np

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf1.ans import root_of
from qmfdist.codecs.qmf1.grid import Row
from qmfdist.codecs.qmf1.layout import (
    DC_BUCKETS,
    DC_TABLES,
    RANK,
    RANK_BUCKETS,
    RANK_TABLES,
    STENCIL,
    Array,
    Record,
)
from qmfdist.codecs.simd import Vec, convert, lane, load, splat, store, wide

RANKS, MISSES, TOTALS, VALUES = range(4)
"""The maps: roots of the rank, the first column's index and the sum of levels; then U's first columns."""
KEPT_COLUMNS = 5
COUNT = VALUES + KEPT_COLUMNS
PREDICTION = 2
"""The third stencil, after RANK and DC, predicts the first column's value."""

HERE, ABOVE, LUMA, BEFORE = range(4)
_V = VALUES
TERMS = np.array(
    [  # (row, map, patches to the right)
        [
            *[(ABOVE, which, x) for which in (RANKS, TOTALS) for x in (-1, 0, 1)],
            *[(ABOVE, MISSES, x) for x in (-1, 0)],
            *[(row, which, 0) for row in (LUMA, BEFORE) for which in (RANKS, MISSES, TOTALS)],
        ],
        [
            *[(HERE, RANKS, 0), (HERE, TOTALS, -1), (HERE, TOTALS, 0), (ABOVE, RANKS, 0), (HERE, RANKS, -1)],
            *[(ABOVE, MISSES, x) for x in (-1, 0, 1)],
            *[(ABOVE, TOTALS, 0), (HERE, TOTALS, 1)],
            *[(row, which, 0) for row in (LUMA, BEFORE) for which in (MISSES, TOTALS)],
        ],
        [
            *[(ABOVE, _V, x) for x in (-1, 0, 1)],
            *[(row, _V + k, x) for k in (1, 2) for row, x in ((HERE, -1), (HERE, 0), (ABOVE, 0))],
            *[(HERE, _V + 3, -1), (HERE, _V + 3, 0), (HERE, _V + 4, 0), (ABOVE, _V + 4, 0)],
            (ABOVE, _V + 1, -1),
        ],
    ]
)
_MIRROR_SIGNS = np.array([1, 1, 1, 1, -1, 1, 1, 1])
FIRST_ROOT = 64
"""What stands for the root to the left of a plane's first patch."""


@part
def weigh(model: Record, maps: Array, row: Row, stencil: int, sums: Array) -> int:
    """Fill `sums` with all but the left patch's term, and give that term's weight."""
    weights = model.stencils[row.plane, int(row.number > 0), stencil]
    slots = row.here, row.above, row.luma, row.before
    for x in range(0, row.length, 32):
        total = splat(weights[STENCIL], 32)
        for n in range(STENCIL):
            slot, which, offset = TERMS[stencil, n, 0], TERMS[stencil, n, 1], TERMS[stencil, n, 2]
            at = (slots[slot] * COUNT + which) * maps.shape[2] + 1 + offset + x
            total += convert(load(maps, at, 32), np.int32) * weights[n]
        store(sums, x, total)
    return int(weights[STENCIL + 1])


@part
def first_left(maps: Array, row: Row, which: int) -> int:
    """What stands for the entry to the left of a row's first patch."""
    return int(maps[row.above, which, 1]) if row.number else FIRST_ROOT * (which != VALUES)


@part
def table(derived: Record, plane: int, kind: int, expected: int) -> int:
    first = RANK_TABLES + plane * RANK_BUCKETS if kind == RANK else DC_TABLES + plane * DC_BUCKETS
    return first + int(derived.buckets[kind, np.uint64(expected >> 7 & 8191)])


@part
def dc_value(expected: int, index: int, negative: int, step: int) -> int:
    difference = (index * step + 8 >> 4 ^ -negative) + negative
    return wide(np.int16((expected + 2048 >> 12) + difference))


@part
def note_levels(derived: Record, maps: Array, row: Row, column: int, cell: Vec, values: Vec) -> None:
    own, at = maps[row.here], np.uint64(1 + column)
    own[TOTALS, at] = root_of(derived, lane(cell, 0) & 0xFFFF)
    for k in range(1, KEPT_COLUMNS):
        own[VALUES + k, at] = lane(values, k)


@part
def reflect(maps: Array, row: Row) -> None:
    """Set the entries past each end of a row as a mirror would."""
    own = maps[row.here]
    for which in range(COUNT):
        own[which, 0] = _MIRROR_SIGNS[which] * own[which, 1]
        own[which, row.length + 1] = _MIRROR_SIGNS[which] * own[which, row.length]
