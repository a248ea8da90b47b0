"""One patch's row of U at the least error + λ·bits: a Viterbi search over the phases and the rank.

In an even phase a column may take the levels 0, ±2, ±4...; in an odd one 0, ±1, ±3... Each index's parity
picks the next phase, so a path has nearly the fineness of all levels for the bits of half of them.
"""

import numpy as np

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf.layout import BUCKETS, NEXT_PHASE, Array, Record
from qmfdist.codecs.simd import (
    Vec,
    bit_length,
    bits,
    convert,
    lane,
    load,
    maximum,
    merge,
    minimum,
    shuffle,
    splat,
    store,
    where,
)

CLASSES = 64
"""Targets are classed by half levels. Those past the last class are shifted into the last eight."""

# An option is one of eight candidates for a column: 2·(phase is odd) + parity, and + 4 if it ends the patch.
_ARRIVALS = np.array(
    [[(p, odd) for p in range(8) for odd in (0, 1) if NEXT_PHASE[p][odd] == to] for to in range(8)]
)
_SOURCES = np.ascontiguousarray(_ARRIVALS[..., 0])
_OPTIONS = 2 * (_SOURCES & 1) + _ARRIVALS[..., 1]

# The eight paths lie in two vectors of four, since shuffles across a wider one are slow. Each phase is
# reached first from the low half, and second from the high half.
_LOW, _HIGH = slice(4), slice(4, 8)
_low_from_low, _high_from_low = (shuffle(_SOURCES[half, 0]) for half in (_LOW, _HIGH))
_low_from_high, _high_from_high = (shuffle(_SOURCES[half, 1] - 4) for half in (_LOW, _HIGH))
_low_by_first, _high_by_first = (shuffle(_OPTIONS[half, 0]) for half in (_LOW, _HIGH))
_low_by_second, _high_by_second = (shuffle(_OPTIONS[half, 1]) for half in (_LOW, _HIGH))
_end_even, _end_odd = shuffle([0, 2] * 2), shuffle([1, 3] * 2)
_joined = merge(range(8))
_swap_1, _swap_2, _swap_4 = (shuffle(n ^ distance for n in range(8)) for distance in (1, 2, 4))
_START = np.array([0] + [1e30] * 7, np.float32)

FIELDS = [("levels", "f4", (CLASSES, 8)), ("rates", "f4", (2 * BUCKETS, CLASSES, 8))]
WORK = [
    ("targets", "f4", (64,)),  # magnitudes, in levels
    ("weights", "f4", (64,)),
    ("contexts", "i4", (64,)),
    ("classes", "i4", (64,)),
    ("shifts", "f4", (64,)),  # the levels to add to those of the class
    ("candidates", "f4", (64, 8)),  # each option's level
    ("options", "f4", (64, 8)),  # and its cost
    ("choices", "i4", (64,)),
    ("chosen", "f4", (64,)),
]


def option_tables(lengths: Array) -> tuple[Array, Array]:
    """Each class's eight levels, and their bits in each context. `lengths` is tables × numbers."""
    option, index = np.arange(8)[:, None], np.arange(CLASSES // 2)
    odd, last = option >> 1 & 1, option >> 2
    levels = np.maximum(2 * index - odd, 0)
    allowed = (index % 2 == option % 2) & (index >= last)
    distance = np.abs(levels - (np.arange(CLASSES)[:, None, None] / 2 + 0.01))
    indices = np.where(allowed, distance, np.inf).argmin(axis=2)
    chroma, bucket = np.divmod(np.arange(2 * BUCKETS)[:, None, None], BUCKETS)
    tables = 2 * (BUCKETS * (2 * chroma + last.T) + bucket) + odd.T
    chosen = np.maximum(2 * indices - odd.T, 0)
    return chosen, lengths[tables, indices - last.T] + (indices > 0)


def contexts_of(tables: Array) -> Array:
    """The search tells tables of levels apart by their bucket, and by whether they are chroma's."""
    family, bucket = np.divmod(tables // 2, BUCKETS)
    return np.asarray(BUCKETS * (family // 2) + bucket)


@part
def _classify(targets: Vec, work: Record) -> None:
    halves = convert(targets + targets, np.int32)
    excess = maximum(halves - (CLASSES - 8), 0) & ~7
    store(work.classes, 0, halves - excess)
    store(work.shifts, 0, convert(excess >> 1, np.float32))


@part
def _price_options(costs: Record, work: Record, reach: int) -> None:
    _classify(load(work.targets, 0, 64), work)
    for k in range(1, reach + 1):
        column = np.uint64(k)
        kind, target = work.classes[column], work.targets[column]
        levels = load(costs.levels, 8 * kind, 8) + work.shifts[column]
        errors = levels * (levels - (target + target)) * work.weights[column]
        store(work.candidates, 8 * k, levels)
        store(
            work.options, 8 * k, errors + load(costs.rates, 8 * (work.contexts[column] * CLASSES + kind), 8)
        )


@part
def search(costs: Record, work: Record, reach: int, rank_bits: Array) -> int:
    """Fill `work.chosen` with levels up to the best rank within `reach`, then zeros, and give that rank.

    Costs are in bits, counted from a patch of zeros; `work.weights` turn squared levels into bits.
    """
    _price_options(costs, work, reach)
    low, high = load(_START, 0, 4), load(_START, 4, 4)
    best, best_rank = splat(rank_bits[0], 8), splat(np.int32(0), 8)
    here = best_rank
    for k in range(1, reach + 1):
        going, last = load(work.options, 8 * k, 4), load(work.options, 8 * k + 4, 4)
        end = minimum(_end_even(last), _end_odd(last)) + rank_bits[np.uint64(k)]
        ending, here = _joined(low + end, high + end), here + 1
        best_rank = where(ending < best, here, best_rank)
        best = minimum(ending, best)
        low_first, low_second = (
            _low_from_low(low) + _low_by_first(going),
            _low_from_high(high) + _low_by_second(going),
        )
        high_first, high_second = (
            _high_from_low(low) + _high_by_first(going),
            _high_from_high(high) + _high_by_second(going),
        )
        work.choices[np.uint64(k)] = bits(low_second < low_first) + 16 * bits(high_second < high_first)
        low, high = minimum(low_second, low_first), minimum(high_second, high_first)

    least = minimum(best, _swap_1(best))
    least = minimum(least, _swap_2(least))
    phase = bit_length(255 ^ bits(minimum(least, _swap_4(least)) < best)) - 1
    rank = int(lane(best_rank, phase))
    option = 4 + 2 * (phase & 1)
    option += work.options[rank, option + 1] < work.options[rank, option]
    store(work.chosen, 0, splat(np.float32(0), 64))
    for k in range(rank, 0, -1):
        work.chosen[np.uint64(k)] = work.candidates[np.uint64(k), np.uint64(option)]
        arrival = np.uint64(phase), np.uint64(work.choices[np.uint64(k - 1)] >> phase & 1)
        option, phase = _OPTIONS[arrival], _SOURCES[arrival]
    return rank
