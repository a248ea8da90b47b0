"""U Vᵀ for one row of patches: each entry that is not zero adds its atom.

An atom is four 8×8 quarters, and reaches four pixels past its patch on every side. So each block that is
written lies across four patches: it starts at (8·row − 4, 8·column − 4). Values are in 32nds of a level.
"""

import numpy as np

from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf1.layout import Array
from qmfdist.codecs.qmf1.rows import MARGIN
from qmfdist.codecs.simd import Vec, load, lowest_bit, scale, shuffle, splat, store

_mirror_across = shuffle(n ^ 7 for n in range(64))
_mirror_down = shuffle(n ^ 56 for n in range(64))
_line_0, _line_1, _line_2, _line_3, _line_4, _line_5, _line_6, _line_7 = (
    shuffle(range(8 * n, 8 * n + 8)) for n in range(8)
)


@lean_kernel
def add_atoms(
    atoms: Array, firsts: Array, masks: Array, values: Array, row: int, below: Array, lines: Array
) -> None:
    """Write eight finished `lines`, and leave in `below` the halves that the next row completes."""
    top_left = bottom_left = splat(np.int16(0), 64)
    for column in range(len(firsts)):
        value = firsts[column]
        top_left += scale(load(atoms, 0, 64), value)
        top_right = scale(load(atoms, 64, 64), value)
        bottom_left += scale(load(atoms, 128, 64), value)
        bottom_right = scale(load(atoms, 192, 64), value)
        mask = masks[column]
        while mask:
            k = lowest_bit(mask)
            value, mask = values[np.uint64(64 * column + k)], mask & (mask - 1)
            top_left += scale(load(atoms, 256 * k, 64), value)
            top_right += scale(load(atoms, 256 * k + 64, 64), value)
            bottom_left += scale(load(atoms, 256 * k + 128, 64), value)
            bottom_right += scale(load(atoms, 256 * k + 192, 64), value)
        _finish_block(top_left, bottom_left, row, column, column == 0, below, lines)
        top_left, bottom_left = top_right, bottom_right
    _finish_block(top_left, bottom_left, row, len(firsts), True, below, lines)


@part
def _finish_block(
    top: Vec, bottom: Vec, row: int, column: int, at_side: bool, below: Array, lines: Array
) -> None:
    """At a border, adding the mirror image folds the overhang back in, and leaves a reflected margin."""
    if at_side:
        top, bottom = top + _mirror_across(top), bottom + _mirror_across(bottom)
    _put(top + (load(below, 64 * column, 64) if row else _mirror_down(top)), column, lines)
    store(below, 64 * column, bottom)


@part
def finish_plane(length: int, below: Array, lines: Array) -> None:
    for column in range(length + 1):
        block = load(below, 64 * column, 64)
        _put(block + _mirror_down(block), column, lines)


@part
def _put(block: Vec, column: int, lines: Array) -> None:
    at, pitch = MARGIN - 4 + 8 * column, lines.shape[1]
    store(lines, at, _line_0(block))
    store(lines, at + pitch, _line_1(block))
    store(lines, at + 2 * pitch, _line_2(block))
    store(lines, at + 3 * pitch, _line_3(block))
    store(lines, at + 4 * pitch, _line_4(block))
    store(lines, at + 5 * pitch, _line_5(block))
    store(lines, at + 6 * pitch, _line_6(block))
    store(lines, at + 7 * pitch, _line_7(block))
