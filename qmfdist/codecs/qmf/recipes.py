"""Which entries of a tile's tracks a recipe may weigh: those that the decoder has by then."""

from functools import cache

import numpy as np

from qmfdist.codecs.qmf.layout import (
    ABOVE,
    BOOKS,
    EVEN_RANKS,
    GRADE,
    ODD_RANKS,
    POOLED,
    PREDICTION,
    RANK_ROOT,
    RECIPES,
    SLOPE,
    SLOTS,
    STAGES,
    SUMS,
    TRACKS,
    VALUES,
    Array,
)

PLANES = (0, 1, 2, 1, 2)
"""The plane of each pair of books: luma, halved chroma and full chroma."""


@cache
def known() -> Array:
    """By book, recipe, slot, track, and 1 + the patches to the right."""
    table = np.zeros((BOOKS, RECIPES, SLOTS, TRACKS, 3), bool)
    for book in range(BOOKS):
        plane, halved = PLANES[book // 2], book // 2 in (1, 2)
        table[book, :, ABOVE + plane] = True
        if plane:
            table[book, :, POOLED if halved else 0, :GRADE] = True
            table[book, :, 1] = plane == 2
        own = table[book, :, plane]
        own[:, GRADE] = own[:EVEN_RANKS, RANK_ROOT] = own[ODD_RANKS, RANK_ROOT, ::2] = True
        for stage, first in enumerate(STAGES[:-1]):
            own[first:64, 1:first] = own[first:64, SUMS : SUMS + stage] = True
        own[[0, PREDICTION], 1:SLOPE] = own[[0, PREDICTION], VALUES + 1 :] = True
    return table
