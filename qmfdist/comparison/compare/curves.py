"""From each image's points to a codec's mean curve, with its standard error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmfdist.comparison.compare.walk import Point

Floats: TypeAlias = NDArray[np.float64]

_NEIGHBOURS = 5
_GRID = 64
_SAME_RATE = 0.01  # in log(bpp): points this close say nothing of the slope between them


def loess(x: Floats, y: Floats, at: Floats) -> Floats:
    """Local quadratic regression with tricube weights (Cleveland and Devlin, 1988), on each column of `y`.

    `x` rises strictly. A value stays between those of the points on either side, which a parabola
    need not where the points are uneven.
    """
    offsets = x - at[:, None]
    reach = 1.01 * np.sort(abs(offsets), axis=1)[:, [min(_NEIGHBOURS, len(x)) - 1]] + 1e-12
    roots = (1 - np.minimum(abs(offsets) / reach, 1) ** 3) ** 1.5
    design = (offsets / reach)[..., None] ** np.arange(min(len(x), 3))
    weights = np.linalg.pinv(design * roots[..., None])[:, 0] * roots
    after = np.searchsorted(x, at).clip(0, len(x) - 1)
    sides = y[(after - 1).clip(0)], y[after]
    return np.asarray(np.clip(weights @ y, np.minimum(*sides), np.maximum(*sides)))


def mean_and_error(values: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis and its standard error, which one image cannot give."""
    mean = values.mean(axis=0)
    if len(values) < 2:
        return mean, np.full_like(mean, np.nan)
    return mean, values.std(axis=0, ddof=1) / np.sqrt(len(values))


def distinct(log_rates: Floats) -> list[int]:
    """The positions of the rates in rising order, less those that repeat the one before."""
    kept: list[int] = []
    for position in np.argsort(log_rates, kind="stable").tolist():
        if not kept or log_rates[position] > log_rates[kept[-1]] + _SAME_RATE:
            kept.append(position)
    return kept


@dataclass(frozen=True)
class Curve:
    bpp: Floats
    """Rises strictly, from the lowest rate reached to the highest."""
    columns: dict[str, Floats]

    def at(self, bpp: float) -> dict[str, float | None]:
        """Each column at a rate; None outside the curve."""
        if not (len(self.bpp) and self.bpp[0] <= bpp <= self.bpp[-1]):
            return dict.fromkeys(self.columns)
        values = self._sampled(np.array([bpp])).columns
        return {name: float(value) if np.isfinite(value) else None for name, (value,) in values.items()}

    def within(self, low: float, high: float) -> "Curve":
        """The part between two rates, which may be empty."""
        ends = [end for end in (low, high) if self.bpp[0] < end < self.bpp[-1]]
        return self._sampled(np.union1d(self.bpp[(self.bpp >= low) & (self.bpp <= high)], ends))

    def _sampled(self, bpp: Floats) -> "Curve":
        return Curve(
            bpp, {name: np.interp(np.log(bpp), np.log(self.bpp), y) for name, y in self.columns.items()}
        )


def mean_curve(images: Sequence[Sequence[Point]], span: tuple[float, float], rates: Sequence[float]) -> Curve:
    """The paper's curve: LOESS on each image's points, then the mean over the images at each rate.

    Nothing is extrapolated. An image that cannot reach a rate stays at its own nearest one, and the mean
    is placed at the total of bits over pixels: no image drops out, and every point can be achieved.
    `reached` is the fraction of the images that are at the rate itself.
    """
    measured = [point.bpp for points in images for point in points]
    wide = np.geomspace(min(measured), max(measured), _GRID)
    beyond = wide[(wide < span[0]) | (wide > span[1])]
    grid = np.log(np.unique([*np.geomspace(*span, _GRID), *rates, *beyond]))
    taken, values = [], []
    for points in images:
        table = np.array(points)
        table = table[distinct(np.log(table[:, 1]))]
        x = np.log(table[:, 1])
        taken.append(grid.clip(x[0], x[-1]))
        values.append(loess(x, table[:, 2:4], taken[-1]))
    overall = np.average(np.exp(taken), axis=0, weights=[points[0].pixels for points in images])
    bpp, first = np.unique(overall.round(10), return_index=True)
    mean, error = mean_and_error(np.array(values)[:, first])
    columns = {"psnr": mean[:, 0], "psnr_error": error[:, 0], "ssim": mean[:, 1], "ssim_error": error[:, 1]}
    return Curve(bpp, columns | {"reached": (np.array(taken) == grid).mean(axis=0)[first]})
