"""The constants of format version 2, and the records that hold a model and a tile. None may change."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any
"""One element of a structured array. Kernels take it as one pointer, with its shapes compiled in."""

SCAN = np.array(sorted(range(64), key=lambda n: (20 * (n // 8 + n % 8) + 3 * (n // 8) * (n % 8), n)))
"""Column k of U has the vertical frequency SCAN[k] // 8 and the horizontal frequency SCAN[k] % 8."""

STAGES = np.array([1, 3, 6, 10, 15, 21, 28, 36, 45, 54, 64])
"""The first column of each stage. No level's table hangs on the size of another in its stage."""
STAGE_COUNT = len(STAGES) - 1

NEXT_PHASE = ((0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5))
"""The trellis: the phase that follows each phase, after an even and after an odd index."""

MULTIPLIERS = np.array([3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32], np.int16)
"""A block's step at each grade, in eighths of the header's."""
PLAIN_GRADE = 4

TILE_SIDE = 64
"""In luma patches. Each tile has a code of its own, so a region needs only the tiles under it."""
LENGTH_BYTES = 3
LANES = 32
"""The patches that one vector holds."""

# A tile remembers some rows of patches, each in a slot: as tracks of one number for each patch.
HERE, ABOVE, POOLED, SLOTS = 0, 3, 6, 7
"""Plane p has the slots HERE + p and ABOVE + p. POOLED is luma on the grid of halved chroma."""
SUMS, RANK_ROOT, TOTAL_ROOT, GRADE, SLOPE, VALUES = 64, 74, 75, 76, 77, 78
"""The tracks that follow the sizes of the 64 columns."""
KEPT_VALUES = 6
TRACKS = VALUES + KEPT_VALUES
PAD = 16
PITCH = PAD + TILE_SIDE

# A recipe weighs some entries of those tracks. Recipes 0 to 63 expect the size of each column.
EVEN_RANKS, ODD_RANKS, PREDICTION, RECIPES = 64, 65, 66, 67
TERMS = 12
BIAS, EXTRA = TERMS, TERMS + 1
BOOKS = 10
"""A book of recipes serves luma or a plane of halved or full chroma, in a tile's first row or its others."""

# What a recipe expects picks one of the buckets of a family, and that a table.
BUCKETS, EXPECTATIONS = 24, 1024
LEVEL_FAMILIES, RANK_FAMILIES, FIRST_FAMILIES, FAMILIES = 0, 4, 8, 10
RANK_TABLES = 4 * 2 * BUCKETS
FIRST_TABLES = RANK_TABLES + 4 * BUCKETS
GRADE_TABLES = FIRST_TABLES + 2 * BUCKETS
TABLES = GRADE_TABLES + 5
STATE_BITS = 8
STATES = 1 << STATE_BITS
SYMBOLS = 64
NOISE = 4096

MODEL = np.dtype(
    [
        ("wave", "<i2", (16, 8)),  # each column of V is the outer product of two of these columns
        ("steps", "<u2", (3, 64)),  # each column's step, for luma, halved chroma and full chroma
        ("terms", "i1", (BOOKS, RECIPES, TERMS, 3)),  # slot, track, patches to the right
        ("weights", "<i2", (BOOKS, RECIPES, TERMS + 2)),
        ("thresholds", "<u2", (3, BUCKETS - 1)),  # for levels, ranks and first columns
        ("frequencies", "<u2", (TABLES, SYMBOLS)),
    ]
)

DERIVED = np.dtype(
    [
        ("taps", "i2", (5, 2, 8, 2, 64)),  # see `synthesis`
        ("slots", "u4", (TABLES * STATES,)),  # see `ans.reader_slots`
        ("tables", "u4", (FAMILIES * EXPECTATIONS,)),  # where the slots of a context's table start
        ("phases", "u2", (4 * STATES,)),  # see `ans.phase_codes`
        ("noise", "i2", (NOISE + LANES,)),
        ("places", "u2", (BOOKS * RECIPES * TERMS,)),  # where each term lies in a tile's tracks
        ("weights", "i2", (BOOKS * RECIPES * (TERMS + 2),)),
        ("steps", "u2", (3, 64)),
    ]
)
"""A model as the kernels want it."""

TILE = np.dtype(
    [
        ("tracks", "i2", (SLOTS * TRACKS * PITCH + 2 * PAD,)),
        ("contexts", "i2", (RECIPES * TILE_SIDE,)),  # a place in DERIVED's `tables`, by recipe and patch
        ("coded", "i2", (RECIPES * TILE_SIDE,)),  # 2·value + sign, in the same order. Stale past the rank
        ("ranks", "i2", (TILE_SIDE + LANES,)),
        ("multipliers", "i2", (TILE_SIDE + LANES,)),
        ("phases", "u2", (TILE_SIDE,)),
        ("grades", "i2", (2, TILE_SIDE)),  # of this row of blocks and the last, from place 1
        ("queue", "u2", (11 * TILE_SIDE,)),  # the places in `coded` of a stage's levels
        ("tops", "i8", (8,)),  # for each slot: the last column whose track may not be zero
        ("cursor", "i8", (8,)),  # the reader's position in bits, its four states, and its end
    ]
)


def blank(dtype: Any, count: int = 1) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(count * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(count, dtype, raw, -raw.__array_interface__["data"][0] % 64)
