"""The step of each entry of U: its column's step, times the multiplier of its block's grade."""

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf.header import HALVED
from qmfdist.codecs.qmf.layout import MULTIPLIERS, SCAN, TILE_SIDE, Array, Record
from qmfdist.codecs.simd import Vec, load, scale, store, wide

_FREQUENCIES = np.maximum(SCAN // 8 + SCAN % 8, 1)
_POWERS = np.array([round(256 * 2 ** (n / 64)) for n in range(64)])
"""By 64ths of an octave."""
_FINEST, _COARSEST = 128, 1 << 19
_TOP_GRADE = len(MULTIPLIERS) - 1


@lean_kernel
def column_steps(shapes: Array, chroma: int, step: int, tilt: int, chroma_step: int, out: Array) -> None:
    """Each plane's step for each column, in 256ths, from the model's `shapes` and the header."""
    for plane in range(3):
        kind = chroma if plane else 0
        for k in range(64):
            frequency = _FREQUENCIES[k] * (1 if kind == HALVED else 2)
            power = (tilt * (frequency - 4) >> 2) + (8 * (chroma_step - 8) if plane else 0)
            scaled = step * wide(shapes[kind, k]) * _POWERS[power & 63] >> 16 - (power >> 6)
            out[plane, k] = min(max(scaled, _FINEST), _COARSEST)


@part
def dequantize(coded: Vec, multipliers: Vec, step: int) -> Vec:
    """Entries of U in eighths of a grey level, from 2·level + sign."""
    eighths, signs = (coded >> 1) * multipliers, (coded & 1) * -1
    sizes = eighths * (step >> 8) + scale(eighths, (step & 255) << 7)
    return (sizes ^ signs) - signs


@part
def start_grades(tile: Record) -> None:
    """Move on to the next row of blocks."""
    store(tile.grades, TILE_SIDE, load(tile.grades, 0, 64))


@part
def expect_grade(tile: Record, first_row: bool, block: int, count: int) -> tuple[int, int]:
    """A block's likeliest grade, from those to its left and above, and which of five tables codes it."""
    here, above = tile.grades[0], tile.grades[1]
    top = wide(above[block + 1])
    left, corner = (wide(here[block]), wide(above[block])) if block else (top, top)
    ahead = wide(above[min(block + 2, count)])
    if first_row:
        return left, 0
    quarters = 2 * left + 2 * top + ahead - corner + 2
    flat = (left == top) & (corner == top) & (ahead == top)
    return quarters >> 2, 4 if flat else quarters & 3


@part
def grade_from(number: int, expected: int) -> int:
    """The numbers 0, 1, 2, 3... stand for the changes 0, −1, 1, −2..."""
    return min(max(expected + (number >> 1 ^ -(number & 1)), 0), _TOP_GRADE)


@part
def number_of(grade: int, expected: int) -> int:
    return 2 * (grade - expected) if grade >= expected else 2 * (expected - grade) - 1
