"""95% intervals for what a codec costs, which stay wide when few predictions flipped, or none."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qmfdist.retention.distributions import Z, root


@dataclass(frozen=True)
class Change:
    """The outcome on `images` pairs: `lost` were right and became wrong, `gained` the reverse."""

    images: float
    lost: float
    gained: float = 0

    @classmethod
    def between(cls, before: NDArray[np.bool_], after: NDArray[np.bool_]) -> "Change":
        """From whether each image was right, and is right."""
        return cls(len(before), int((before & ~after).sum()), int((after & ~before).sum()))

    @property
    def drop(self) -> float:
        """The fall in accuracy, as a fraction."""
        return (self.lost - self.gained) / self.images

    @property
    def standard_error(self) -> float:
        return math.sqrt(max((self.lost + self.gained) / self.images - self.drop**2, 0) / self.images)

    @property
    def interval(self) -> tuple[float, float]:
        """Tango's score interval (1998) for the drop. With no flips it is ±3.84 / (images + 3.84)."""
        return -Change(self.images, self.gained, self.lost)._upper(), self._upper()

    def within(self, budget: float) -> bool:
        """Whether the measured drop is at most `budget`, rounding errors aside."""
        return self.drop <= budget + 1e-12

    def images_needed(self, budget: float) -> int | None:
        """How many images bring the whole interval within `budget`, if they flip at these rates.

        None where no number would, since the drop is not under the budget.
        """
        if self.drop >= budget - 1e-12:
            return None
        variance = Change(1, self.lost / self.images, self.gained / self.images)._variance(min(budget, 1))
        return max(math.ceil(Z**2 * variance / (budget - self.drop) ** 2), 1)

    def _variance(self, drop: float) -> float:
        """One pair's variance, at the likeliest rate of gains given that the true drop is `drop`."""
        n = self.images
        b = (2 * n - self.lost + self.gained) * drop - self.lost - self.gained
        gains = (math.sqrt(max(b * b + 8 * n * self.gained * drop * (1 - drop), 0)) - b) / (4 * n)
        return max(2 * gains + drop * (1 - drop), 0)

    def _upper(self) -> float:
        def excess(drop: float) -> float:
            return drop - self.drop - Z * math.sqrt(self._variance(drop) / self.images)

        # The estimate itself is a root when all pairs are alike, so start just above it.
        start = self.drop + 1e-6 / self.images
        return 1.0 if start >= 1 else root(excess, start, 1.0)


class Proportion(Change):
    """`lost` events in `images` trials, such as changed predictions. Nothing can be gained."""

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's score interval, whose upper end is Tango's when nothing is gained."""
        return 1 - Proportion(self.images, self.images - self.lost)._upper(), self._upper()
