"""Bjøntegaard's delta rate: how much larger one codec's files are than another's, at equal quality."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmfdist.comparison.compare.curves import mean_and_error
from qmfdist.comparison.compare.pchip import Pchip
from qmfdist.comparison.compare.walk import Point


@dataclass(frozen=True)
class RateCurve:
    """One image's log(bpp) as a function of its quality in dB, from `low` to `high`."""

    integral: Any
    low: float
    high: float


def rate_curve(points: Sequence[Point], metric: str, span: tuple[float, float]) -> RateCurve | None:
    """The monotone cubic through the points that no smaller file beats, cut to a span of bpp."""
    rates: list[float] = []
    scores: list[float] = []
    for point in sorted(points, key=lambda point: (point.bpp, -getattr(point, metric))):
        score = point.psnr if metric == "psnr" else -10 * math.log10(max(1 - point.ssim, 1e-10))
        if not scores or score > scores[-1]:
            rates.append(math.log(point.bpp))
            scores.append(score)
    if len(scores) < 2:
        return None
    cubic = Pchip(scores, rates)
    fine = np.linspace(scores[0], scores[-1], 200)
    low, high = np.interp(np.log(span), cubic(fine), fine)
    return RateCurve(cubic.integral, low, high)


def bd_rate(tested: Sequence[RateCurve | None], anchor: Sequence[RateCurve | None]) -> dict[str, Any]:
    """The change in size in percent, as the geometric mean over the images on which both curves overlap."""
    ratios = []
    for a, b in zip(tested, anchor, strict=True):
        if a and b and (low := max(a.low, b.low)) < (high := min(a.high, b.high)):
            below, above = a.integral([low, high]) - b.integral([low, high])
            ratios.append((above - below) / (high - low))
    if not ratios:
        return {"percent": None, "error": None, "images": 0}
    mean, error = map(float, mean_and_error(np.array(ratios)))
    spread = 100 * math.exp(mean) * error if len(ratios) > 1 else None
    return {"percent": 100 * math.expm1(mean), "error": spread, "images": len(ratios)}
