"""The order in which rows of patches are coded, and where each keeps what later rows need of it.

A row has a slot in the arrays of cells and of maps. Slot 0 is blank. Then come rings of slots for the three
planes, and for luma pooled to the grid of halved chroma.
"""

from typing import NamedTuple

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf1.header import GREY, HALVED

_POOLED = 3

Grid = tuple[int, int, int, int]
"""Rows and columns of luma patches, how chroma is stored, and the slots in each ring."""


class Row(NamedTuple):
    plane: int
    number: int
    length: int
    here: int
    above: int
    luma: int
    before: int
    """For the last plane, the slot of the plane before it."""


def grid_of(height: int, width: int, chroma: int, keep_all: bool = False) -> Grid:
    rows = (height + 7) // 8
    return rows, (width + 7) // 8, chroma, rows if keep_all else 2


@part
def planes_in(grid: Grid, luma_row: int) -> int:
    """How many planes have a row of patches that goes with this row of luma, luma included."""
    rows, _, chroma, _ = grid
    return 1 if chroma == GREY or (chroma == HALVED and luma_row % 2 == 0 and luma_row + 1 < rows) else 3


@part
def slot(grid: Grid, ring: int, number: int) -> int:
    return 1 + ring * grid[3] + number % grid[3]


@part
def row_at(grid: Grid, plane: int, luma_row: int) -> Row:
    halved = int(plane > 0 and grid[2] == HALVED)
    number = luma_row >> halved
    return Row(
        plane,
        number,
        (grid[1] + halved) >> halved,
        slot(grid, plane, number),
        slot(grid, plane, number - 1) if number else 0,
        slot(grid, _POOLED * halved, number) if plane else 0,
        slot(grid, 1, number) if plane == 2 else 0,
    )
