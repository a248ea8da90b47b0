"""What the coder expects of each number in a row of patches, from the numbers coded before it.

A tile keeps tracks of one entry for each patch: the size of each column, their sums, the rank and so on.
A recipe weighs a dozen entries of those, for a whole vector of patches at once.
"""

from typing import NamedTuple

import numpy as np

from qmfdist.codecs.jit import part, routine
from qmfdist.codecs.qmf.header import GREY, HALVED
from qmfdist.codecs.qmf.layout import (
    ABOVE,
    BIAS,
    EVEN_RANKS,
    EXPECTATIONS,
    EXTRA,
    FIRST_FAMILIES,
    GRADE,
    KEPT_VALUES,
    LANES,
    LEVEL_FAMILIES,
    MULTIPLIERS,
    PAD,
    PITCH,
    PLAIN_GRADE,
    POOLED,
    PREDICTION,
    RANK_FAMILIES,
    RANK_ROOT,
    RECIPES,
    SLOPE,
    STAGE_COUNT,
    STAGES,
    SUMS,
    TERMS,
    TILE_SIDE,
    TOTAL_ROOT,
    TRACKS,
    VALUES,
    Array,
    Record,
)
from qmfdist.codecs.qmf.steps import dequantize
from qmfdist.codecs.simd import (
    Vec,
    bit_count,
    bits,
    convert,
    lane,
    load,
    maximum,
    minimum,
    scale,
    shuffle,
    splat,
    square_root,
    store,
    where,
    wide,
)

SIZE_CAP, GAP_CAP = 63, 8
_PLACES = np.arange(TILE_SIDE, dtype=np.int16)
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.uint16)
"""For each byte, the places of its ones come first."""
_even, _odd = shuffle(range(0, 64, 2)), shuffle(range(1, 64, 2))
_doubled = shuffle(n // 2 for n in range(32))
_swap_16, _swap_8, _swap_4, _swap_2, _swap_1 = (
    shuffle(n ^ distance for n in range(32)) for distance in (16, 8, 4, 2, 1)
)


class Row(NamedTuple):
    """One plane's row of patches in a tile."""

    plane: int
    halved: int
    length: int
    first: int
    """1 in the tile's first row."""
    recipes: int
    """The number of its book's first recipe."""


@part
def planes_in(chroma: int, luma_row: int, rows: int) -> int:
    """How many planes have a row of patches that goes with this row of luma, luma included."""
    return 1 if chroma == GREY or (chroma == HALVED and luma_row % 2 == 0 and luma_row + 1 < rows) else 3


@part
def row_of(chroma: int, plane: int, luma_row: int, luma_length: int) -> Row:
    halved = int(plane > 0 and chroma == HALVED)
    first = int(luma_row % TILE_SIDE >> halved == 0)
    kind = plane + 2 * (chroma - 1) if plane else 0
    return Row(plane, halved, (luma_length + halved) >> halved, first, (2 * kind + first) * RECIPES)


@part
def at(slot: int, track: int) -> int:
    """Where a track's first entry lies."""
    return (slot * TRACKS + track) * PITCH + PAD


@part
def _root(counts: Vec) -> Vec:
    """64 · ⌊√(256 · count)⌋, for counts up to 1,023."""
    capped = convert(convert(minimum(maximum(counts, 0), 1023), np.int32), np.float32)
    return convert(convert(square_root(capped * 256), np.int32), np.int16) * 64


@part
def inside(row: Row, x: int) -> Vec:
    return load(_PLACES, x, 32) < row.length


@routine
def forget(tile: Record) -> None:
    """A tile starts with no memory of any other."""
    tile.tracks[:], tile.tops[:], tile.grades[:] = 0, 0, PLAIN_GRADE


@part
def _used_track(number: int, top: int) -> int:
    """Counts through the tracks, but for those of the columns past `top`."""
    return number + (63 - top) * (number > top)


@routine
def forget_levels(tile: Record, row: Row) -> None:
    top = tile.tops[row.plane]
    for x in range(0, row.length, LANES):
        for number in range(1, top + 1 + STAGE_COUNT):
            store(tile.tracks, at(row.plane, _used_track(number, top)) + x, splat(np.int16(0), 32))
    tile.tops[row.plane] = 0


@routine
def start_row(tile: Record, row: Row) -> None:
    """The plane's last row becomes the one above. The new one knows its grades, and nothing else."""
    tracks, blank = tile.tracks, splat(np.int16(0), 32)
    tops = tile.tops
    top, tops[ABOVE + row.plane], tops[row.plane] = (
        max(tops[row.plane], tops[ABOVE + row.plane]),
        tops[row.plane],
        0,
    )
    for x in range(0, row.length, LANES):
        for number in range(TRACKS - 63 + top):
            track = _used_track(number, top)
            store(tracks, at(ABOVE + row.plane, track) + x, load(tracks, at(row.plane, track) + x, 32))
            store(tracks, at(row.plane, track) + x, blank)
        grades = load(tile.grades, 1, 32) if row.halved else _doubled(load(tile.grades, 1 + x // 2, 16))
        store(tracks, at(row.plane, GRADE) + x, where(inside(row, x), grades * 2048, 0))
        multipliers = splat(MULTIPLIERS[0], 32)
        for grade in range(1, len(MULTIPLIERS)):
            multipliers = where(grades < grade, multipliers, MULTIPLIERS[grade])
        store(tile.multipliers, x, multipliers)
    if row.halved and row.plane == 1:
        top, tops[POOLED] = max(tops[0], tops[ABOVE], tops[POOLED]), max(tops[0], tops[ABOVE])
        for number in range(GRADE - 63 + top):
            track = _used_track(number, top)
            both = (load(tracks, at(0, track), 64) >> 2) + (load(tracks, at(ABOVE, track), 64) >> 2)
            store(tracks, at(POOLED, track), _even(both) + _odd(both))


@part
def _weigh(model: Record, tile: Record, recipe: int, x: int) -> Vec:
    places, weights = np.uint64(recipe * TERMS), np.uint64(recipe * (TERMS + 2))
    total = splat(model.weights[weights + np.uint64(BIAS)], 32)
    for n in range(TERMS):
        entries = load(tile.tracks, wide(model.places[places + np.uint64(n)]) + x, 32)
        total += scale(entries, model.weights[weights + np.uint64(n)])
    return total


@part
def _extra_weight(model: Record, recipe: int) -> int:
    return wide(model.weights[np.uint64(recipe * (TERMS + 2) + EXTRA)])


@part
def _context(expected: Vec, family: int) -> Vec:
    return minimum(maximum(expected >> 3, 0), EXPECTATIONS - 1) + family * EXPECTATIONS


@routine
def expect_ranks(model: Record, tile: Record, row: Row, odd: int) -> None:
    """Ranks are coded for the even patches, and then for the odd ones between them."""
    for x in range(0, row.length, LANES):
        expected = _weigh(model, tile, row.recipes + EVEN_RANKS + odd, x)
        family = RANK_FAMILIES + 2 * (row.plane > 0) + odd
        store(tile.contexts, (EVEN_RANKS + odd) * TILE_SIDE + x, _context(expected, family))


@routine
def note_ranks(tile: Record, row: Row) -> int:
    """Gives the highest rank."""
    top = splat(np.int16(0), 32)
    for x in range(0, row.length, LANES):
        ranks = load(tile.ranks, x, 32)
        store(tile.tracks, at(row.plane, RANK_ROOT) + x, _root(ranks))
        top = maximum(top, ranks)
    top = maximum(top, _swap_16(top))
    top = maximum(top, _swap_8(top))
    top = maximum(top, _swap_4(top))
    top = maximum(top, _swap_2(top))
    return wide(lane(maximum(top, _swap_1(top)), 0))


@part
def reaching(tile: Record, column: int) -> int:
    """The patches that have this column, as bits."""
    return int(bits(load(tile.ranks, 0, 64) > column - 1))


@part
def queue_levels(tile: Record, row: Row, first: int, end: int) -> int:
    """List the levels of these columns in the order of the code, with no branch on the ranks. Counts them."""
    count = 0
    for k in range(first, end):
        patches = reaching(tile, k)
        for x in range(0, row.length, 16):
            for start in (x, x + 8):
                eight = patches >> start & 255
                store(tile.queue, count, load(_SET_BITS, 8 * eight, 8) + (k * TILE_SIDE + start))
                count += bit_count(eight)
    return count


@part
def expect_levels(model: Record, tile: Record, row: Row, first: int, end: int, patches: int) -> None:
    """The contexts of the columns from `first` up to `end`, in each vector that has one of `patches`."""
    family = LEVEL_FAMILIES + 2 * (row.plane > 0)
    for x in range(0, row.length, LANES):
        if patches >> x & 0xFFFFFFFF:
            ranks = load(tile.ranks, x, 32)
            for k in range(first, end):
                gaps = minimum(maximum(ranks - k, 0), GAP_CAP)
                expected = _weigh(model, tile, row.recipes + k, x) + gaps * _extra_weight(
                    model, row.recipes + k
                )
                contexts = _context(expected, family)
                store(tile.contexts, k * TILE_SIDE + x, where(gaps > 0, contexts, contexts + EXPECTATIONS))


@part
def note_levels(tile: Record, row: Row, stage: int, top: int) -> None:
    tile.tops[row.plane] = top
    for x in range(0, row.length, LANES):
        ranks, total = load(tile.ranks, x, 32), splat(np.int16(0), 32)
        for k in range(STAGES[stage], min(STAGES[stage + 1], top + 1)):
            levels = load(tile.coded, k * TILE_SIDE + x, 32) >> 1
            sizes = where(ranks > k - 1, minimum(levels, SIZE_CAP), 0)
            store(tile.tracks, at(row.plane, k) + x, sizes * 512)
            total += sizes
        store(tile.tracks, at(row.plane, SUMS + stage) + x, total * 32)


@part
def values_of(tile: Record, column: int, x: int, step: int) -> Vec:
    values = dequantize(load(tile.coded, column * TILE_SIDE + x, 32), load(tile.multipliers, x, 32), step)
    return where(load(tile.ranks, x, 32) > column - 1, values, 0)


@routine
def expect_first_columns(model: Record, tile: Record, row: Row, steps: Array) -> None:
    """Once the levels are known: the contexts of the first columns, and most of their predictions."""
    tracks = tile.tracks
    for x in range(0, row.length, LANES):
        total = splat(np.int16(0), 32)
        for stage in range(STAGE_COUNT):
            total += load(tracks, at(row.plane, SUMS + stage) + x, 32) >> 5
        store(tracks, at(row.plane, TOTAL_ROOT) + x, _root(total))
        for k in range(1, KEPT_VALUES):
            store(tracks, at(row.plane, VALUES + k) + x, values_of(tile, k, x, steps[k]))
    for x in range(0, row.length, LANES):
        expected = _weigh(model, tile, row.recipes, x)
        store(tile.contexts, x, _context(expected, FIRST_FAMILIES + (row.plane > 0)))
        store(tile.contexts, PREDICTION * TILE_SIDE + x, _weigh(model, tile, row.recipes + PREDICTION, x))


@part
def left_share(model: Record, row: Row) -> int:
    return _extra_weight(model, row.recipes + PREDICTION)


@part
def predict(tile: Record, row: Row, x: int, left: int, share: int) -> int:
    """A first column's value, between those to its left and above, in eighths of a grey level."""
    above = wide(tile.tracks[np.uint64(at(ABOVE + row.plane, VALUES) + x)])
    slopes = wide(tile.contexts[np.uint64(PREDICTION * TILE_SIDE + x)])
    return above + slopes + ((left - above) * share + 16384 >> 15)


@part
def first_left(tile: Record, row: Row) -> int:
    """What stands for the value to the left of a row's first patch: the one above it."""
    return wide(tile.tracks[at(ABOVE + row.plane, VALUES)])


@routine
def note_first_columns(tile: Record, row: Row) -> None:
    tracks, values = tile.tracks, at(row.plane, VALUES)
    for x in range(0, row.length, LANES):
        store(tracks, at(row.plane, 0) + x, where(inside(row, x), _root(load(tile.coded, x, 32) >> 1), 0))
        slopes = load(tracks, values + x, 32) - load(tracks, values + x - 1, 32)
        store(tracks, at(row.plane, SLOPE) + x, where(inside(row, x), slopes, 0))
    tracks[at(row.plane, SLOPE)] = 0
