"""The piecewise cubic of Fritsch and Butland, which never overshoots its points. It equals SciPy's PCHIP."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]


class Pchip:
    """Through two or more points with rising `x`. Beyond them, the outer pieces go on."""

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        self._x, y = np.asarray(x, float), np.asarray(y, float)
        widths = np.diff(self._x)
        chords = np.diff(y) / widths
        slopes = _slopes(widths, chords)
        bend = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
        self._powers = np.array([bend / widths, (chords - slopes[:-1]) / widths - bend, slopes[:-1], y[:-1]])
        self._integrals = np.vstack([self._powers / [[4], [3], [2], [1]], np.zeros_like(widths)])
        self._integrals[-1, 1:] = np.cumsum(_polynomial(self._integrals, widths))[:-1]

    def __call__(self, x: ArrayLike) -> Floats:
        return self._evaluate(self._powers, x)

    def integral(self, x: ArrayLike) -> Floats:
        """From the first point to each `x`."""
        return self._evaluate(self._integrals, x)

    def _evaluate(self, powers: Floats, x: ArrayLike) -> Floats:
        places = np.asarray(x, float)
        piece = self._x[1:-1].searchsorted(places, "right")
        return _polynomial(powers[:, piece], places - self._x[piece])


def _polynomial(powers: Floats, x: Floats) -> Floats:
    total = np.zeros_like(x)
    for coefficient in powers:
        total = total * x + coefficient
    return total


def _slopes(widths: Floats, chords: Floats) -> Floats:
    """A weighted harmonic mean of the chords on both sides of a point, and 0 where they turn."""
    if len(chords) == 1:
        return chords.repeat(2)
    before, after = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = (before + after) / (before / chords[:-1] + after / chords[1:])
    inner = np.where(np.sign(chords[:-1]) * np.sign(chords[1:]) > 0, means, 0)
    return np.array([_end_slope(widths, chords), *inner, _end_slope(widths[::-1], chords[::-1])])


def _end_slope(widths: Floats, chords: Floats) -> float:
    """That of the parabola through the first three points, as far as it keeps the first piece monotone."""
    slope = float(chords[0] + widths[0] * (chords[0] - chords[1]) / (widths[0] + widths[1]))
    if np.sign(slope) != np.sign(chords[0]):
        return 0.0
    return float(3 * chords[0]) if abs(slope) > 3 * abs(chords[0]) else slope
