"""Where the bits go: among images, among the blocks of an image, and among frequencies and planes.

Only the encoder knows these rules, so they may change without a new format. docs/qmf.md says how they were
chosen.
"""

import math
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel, part
from qmfdist.codecs.qmf import guide
from qmfdist.codecs.qmf.analysis import real
from qmfdist.codecs.qmf.goals import ByQuality, Goal
from qmfdist.codecs.qmf.header import MAX_SHIFT, POINTS_AN_OCTAVE
from qmfdist.codecs.qmf.layout import MULTIPLIERS, SCAN, Array
from qmfdist.codecs.simd import lane, load, rough_log2, with_lane

_MODEL_SIDE = 256
_TYPICAL_DETAIL = 1.35
_DETAIL_LIMITS = -1.2, 1.0
_FINEST, _COARSEST = -1.4, 0.7
"""How far a block's step may lie from its image's. The upper bound keeps a background from being starved."""
_STICKINESS = 0.1
_SMOOTHING = 4
_OCTAVES = np.round(np.log2(MULTIPLIERS / 8), 3)


class Plan(NamedTuple):
    """A goal as it applies to one image."""

    shift: float
    """Points of quality."""
    tilt: int
    chroma_step: int
    smoothing: int
    strength: float
    """From 1 down to 0 near the top quality, where every pixel must come back nearly as it was."""
    by_guide: float
    sensitivity: Array | None


def plan_for(pixels: Pixels, quality: float, goal: Goal) -> Plan:
    strength = min((100 - quality) / 30, 1)
    scale = strength * min(max(round(math.log2(min(pixels.shape[:2]) / _MODEL_SIDE), 3), 0), 1)
    points, sensitivity = _at(goal.offset, quality) + scale * goal.offset_by_scale, None
    if by_guide := _at(goal.by_guide, quality):
        features = guide.features_of(pixels)
        sensitivity = guide.sensitivity(guide.weights(), features)
        detail = min(max(_detail(features), _DETAIL_LIMITS[0]), _DETAIL_LIMITS[1])
        points -= strength * POINTS_AN_OCTAVE * goal.by_detail * detail
    return Plan(
        shift=min(max(points, -10 - quality, -MAX_SHIFT), 100 - quality, MAX_SHIFT),
        tilt=round(_at(goal.tilt, quality) + scale * goal.tilt_by_scale),
        chroma_step=round(8 + strength * (goal.chroma_step - 8)),
        smoothing=round(strength * _SMOOTHING),
        strength=strength,
        by_guide=by_guide,
        sensitivity=sensitivity,
    )


def _at(values: ByQuality, quality: float) -> float:
    below = min(int(quality / 20), 4)
    return values[below] + (quality / 20 - below) * (values[below + 1] - values[below])


@kernel
def _detail(features: Array) -> float:
    """About log₂ of the image's bytes over a typical photo's, at one step."""
    total = 0.0
    for y in range(1, guide.CELLS + 1):
        for x in range(1, guide.CELLS + 1):
            total += max(features[y, x, guide.DETAIL] + 0.6, 0) + max(features[y, x, guide.TINTS] + 1, 0) / 2
    return float(rough_log2((total / guide.CELLS**2 + 0.1) / _TYPICAL_DETAIL))


@kernel
def grade_blocks(luma: Array, sensitivity: Array, by_guide: float, by_contrast: float) -> tuple[Array, Array]:
    """Each 16×16 block's grade, and the worth of its errors; see `descent.Image`."""
    rows, columns = (luma.shape[0] + 1) // 2, (luma.shape[1] + 1) // 2
    octaves, mean = np.empty((rows, columns), np.float32), 0.0
    for y in range(rows):
        for x in range(columns):
            guided = _between(sensitivity, (y + 0.5) / rows, (x + 0.5) / columns)
            octaves[y, x] = by_contrast * rough_log2(_variance(luma, y, x) + 30) - by_guide * guided
            mean += octaves[y, x] / octaves.size
    grades, worth = np.empty((rows, columns), np.int16), np.empty((rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            wanted, least = min(max(octaves[y, x] - mean, _FINEST), _COARSEST), 9.0
            left, above = grades[y, x - 1] if x else -1, grades[y - 1, x] if y else -1
            for grade, octave in enumerate(_OCTAVES):  # one that a neighbour has costs fewer bits
                miss = abs(octave - wanted) - _STICKINESS * (int(grade == left) + int(grade == above))
                if miss < least:
                    grades[y, x], least = grade, miss
            excess = math.log(2) * (_OCTAVES[grades[y, x]] - wanted)
            worth[y, x] = 1 + 2 * excess * (1 + excess)  # 4 to the power of the octaves, nearly
    return grades, worth


@part
def _between(values: Array, down: float, across: float) -> float:
    last = guide.SIDE - 1
    y, x = min(max(down * guide.SIDE - 0.5, 0), last), min(max(across * guide.SIDE - 0.5, 0), last)
    top, left = min(int(y), last - 1), min(int(x), last - 1)
    upper = values[top, left] + (x - left) * (values[top, left + 1] - values[top, left])
    lower = values[top + 1, left] + (x - left) * (values[top + 1, left + 1] - values[top + 1, left])
    return float(upper + (y - top) * (lower - upper))


@part
def _variance(luma: Array, y: int, x: int) -> float:
    """The mean variance of a block's patches, from their low frequencies, in grey levels."""
    rows, columns, _ = luma.shape
    squares = real(load(luma, 0, 32)) * 0
    for n in range(4):
        at = 64 * (min(2 * y + n // 2, rows - 1) * columns + min(2 * x + n % 2, columns - 1))
        entries = with_lane(real(load(luma, at, 32)), 0, 0)
        squares += entries * entries
    total = 0.0
    for n in range(32):
        total += lane(squares, n)
    return total / (4 * 64 * 16**2)


def grain_for(luma: Array, step: int, side: int, share: float) -> int:
    """The grain's strength: it follows √δ, but is little more than a typical patch has of fine detail.

    Charts and clean scans therefore get none. Nor do large images: a classifier sees them scaled down.
    """
    fade = min((640 - side) / 256, 1)
    if fade <= 0 or not share:
        return 0
    detail = np.sort(_fine_detail(luma.reshape(-1, 64)))
    typical = 3 * int(detail[len(detail) // 2]) / 32 / 16
    return round(5 * fade * min(share * math.sqrt(step / 256), typical, 3))


@kernel
def _fine_detail(patches: Array) -> Array:
    """Of some 200 patches: the summed sizes of the finer half of their entries."""
    chosen = range(0, len(patches), len(patches) // 200 | 1)
    sums = np.zeros(len(chosen), np.int64)
    for place, patch in enumerate(chosen):
        for frequency in SCAN[32:]:
            sums[place] += abs(patches[patch, frequency])
    return sums
