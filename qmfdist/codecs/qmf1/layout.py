"""The constants of format version 1, and the records that hold a model. None of them may change."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any
"""One element of a structured array. Kernels take a model as one pointer, with its shapes compiled in."""

SCAN = np.array(sorted(range(64), key=lambda n: (20 * (n // 8 + n % 8) + 3 * (n // 8) * (n % 8), n)))
"""Column k of U has the vertical frequency SCAN[k] // 8 and the horizontal frequency SCAN[k] % 8."""

NEXT_PHASE = ((0, 2), (5, 7), (1, 3), (6, 4), (2, 0), (4, 6), (3, 1), (7, 5))
"""The trellis: the phase that follows each phase, after an even and after an odd index."""

SEGMENT_ROWS = 64
"""The code restarts after this many rows of luma patches, which bounds the encoder's memory."""

LEVEL_CAP = 40
"""A level counts for at most this much in a context."""

LEVEL_BUCKETS, RANK_BUCKETS, DC_BUCKETS = 24, 32, 16
RANK, DC, LEVEL = range(3)
RANK_TABLES = 2 * LEVEL_BUCKETS * 4
DC_TABLES = RANK_TABLES + 3 * RANK_BUCKETS
TABLES = DC_TABLES + 3 * DC_BUCKETS
STATE_BITS = 8
STATES = 1 << STATE_BITS
SYMBOLS = 64

LAG = 3
"""A level enters the contexts of columns at least this far on, so the decoder need not wait for it."""
STENCIL = 14
NOISE = 4096

MODEL = np.dtype(
    [
        ("wave", "<i2", (16, 8)),  # each column of V is the outer product of two of these columns
        ("steps", "<u2", (3, 64)),  # each column's step, for luma, halved chroma and full chroma
        ("by_rank", "<i2", (3, 64, 64)),
        ("by_level", "<i2", (3, 64, 64)),
        ("by_neighbour", "<i2", (3, 5, 64)),
        ("stencils", "<i4", (3, 2, 3, STENCIL + 2)),  # see `maps`
        ("thresholds", "<u2", (3, 32)),
        ("frequencies", "<u2", (TABLES, SYMBOLS)),
    ]
)

DERIVED = np.dtype(
    [
        ("atoms", "i2", (64, 4, 64)),  # the columns of V, each as four 8×8 quarters
        ("buckets", "u1", (3, 8192)),  # by the 16 low bits of an expectation, >> 3
        ("roots", "i2", (1024,)),
        ("noise", "i2", (NOISE + 32,)),
        ("after_even", "u1", (64,)),
        ("slots", "u1", (TABLES * STATES, 4)),
    ]
)
"""What the kernels need that follows from a model."""


def blank(dtype: Any, count: int = 1) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(count * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return np.asarray(raw[start : start + len(raw) - 64].view(dtype))
