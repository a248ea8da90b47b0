"""One patch's row of U at the least error + λ·bits: a Viterbi search over the phases and the rank.

In an even phase a column may take the levels 0, ±2, ±4...; in an odd one 0, ±1, ±3... Each index's parity
picks the next phase, so a path has nearly the fineness of all levels for the bits of half of them.
"""

import numpy as np

from qmfdist.codecs.jit import part
from qmfdist.codecs.qmf1.layout import LEVEL_BUCKETS, NEXT_PHASE, Array, Record
from qmfdist.codecs.qmf1.vectors import load, splat
from qmfdist.codecs.simd import bit_length, bits, lane, minimum, shuffle, store, where

CLASSES = 64
"""Targets are classed by half levels. Those past the last class are shifted into the last eight."""

# An option is one of eight candidates for a column: 2·(phase is odd) + parity, and + 4 if it ends the patch.
_ARRIVALS = np.array(
    [[(p, odd) for p in range(8) for odd in (0, 1) if NEXT_PHASE[p][odd] == to] for to in range(8)]
)
_SOURCES = np.ascontiguousarray(_ARRIVALS[..., 0])
_OPTIONS = 2 * (_SOURCES & 1) + _ARRIVALS[..., 1]
_from_first, _from_second = shuffle(_SOURCES[:, 0]), shuffle(_SOURCES[:, 1])
_by_first, _by_second = shuffle(_OPTIONS[:, 0]), shuffle(_OPTIONS[:, 1])
_end_even, _end_odd = shuffle([4, 6] * 4), shuffle([5, 7] * 4)
_swap_1, _swap_2, _swap_4 = (shuffle(n ^ distance for n in range(8)) for distance in (1, 2, 4))
_START = np.array([0] + [1e30] * 7, np.float32)

FIELDS = [("levels", "f4", (CLASSES, 8)), ("rates", "f4", (2 * LEVEL_BUCKETS, CLASSES, 8))]
WORK = [
    ("targets", "f4", (64,)),  # magnitudes, in levels
    ("options", "f4", (64, 8)),
    ("contexts", "i4", (64,)),
    ("choices", "i4", (64,)),
    ("indices", "i4", (64,)),
]


def option_tables(lengths: Array) -> tuple[Array, Array]:
    """Each class's eight levels, and their bits in each context. `lengths` is tables × numbers."""
    option, index = np.arange(8)[:, None], np.arange(CLASSES // 2)
    odd, last = option >> 1 & 1, option >> 2
    levels = np.maximum(2 * index - odd, 0)
    allowed = (index % 2 == option % 2) & (index >= last)
    distance = np.abs(levels - (np.arange(CLASSES)[:, None, None] / 2 + 0.01))
    indices = np.where(allowed, distance, np.inf).argmin(axis=2)
    tables = 4 * np.arange(2 * LEVEL_BUCKETS)[:, None, None] + (odd + 2 * last).T
    chosen = np.maximum(2 * indices - odd.T, 0)
    return chosen, lengths[tables, indices - last.T] + (indices > 0)


@part
def _classify(target: float) -> tuple[int, int]:
    """A target's class, and the levels to add to that class's."""
    halves = int(2 * target)
    shift = max(halves - (CLASSES - 8), 0) & ~7
    return halves - shift, shift >> 1


@part
def search(costs: Record, work: Record, weights: Array, reach: int, rank_bits: Array) -> int:
    """Fill `work.indices` up to the best rank within `reach`, and give that rank.

    Costs are in bits, counted from the patch that is all zero; `weights` turn squared levels into bits.
    """
    paths = load(_START, 0, 8)
    best, best_rank = splat(rank_bits[0], 8), splat(np.int32(0), 8)
    for k in range(1, reach + 1):
        column = np.uint64(k)
        target = work.targets[column]
        kind, shift = _classify(target)
        levels = load(costs.levels, 8 * kind, 8) + shift
        options = levels * (levels - (target + target)) * weights[column]
        options += load(costs.rates, 8 * (work.contexts[column] * CLASSES + kind), 8)
        store(work.options, 8 * k, options)
        ending = paths + (minimum(_end_even(options), _end_odd(options)) + rank_bits[column])
        best_rank = where(ending < best, splat(np.int32(k), 8), best_rank)
        best = minimum(ending, best)
        first, second = _from_first(paths) + _by_first(options), _from_second(paths) + _by_second(options)
        work.choices[column] = bits(second < first)
        paths = minimum(second, first)

    least = minimum(best, _swap_1(best))
    least = minimum(least, _swap_2(least))
    phase = bit_length(255 ^ bits(minimum(least, _swap_4(least)) < best)) - 1
    rank = int(lane(best_rank, phase))
    option = 4 + 2 * (phase & 1)
    option += work.options[rank, option + 1] < work.options[rank, option]
    for k in range(rank, 0, -1):
        kind, shift = _classify(work.targets[np.uint64(k)])
        work.indices[np.uint64(k)] = (int(costs.levels[np.uint64(kind), np.uint64(option)]) + shift + 1) >> 1
        arrival = np.uint64(phase), np.uint64(work.choices[np.uint64(k - 1)] >> phase & 1)
        option, phase = _OPTIONS[arrival], _SOURCES[arrival]
    return rank
