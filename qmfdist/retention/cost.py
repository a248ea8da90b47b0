"""What a budget is on, in words that claim no more than its interval does."""

from typing import NamedTuple

from qmfdist.retention.budget import allowance, points, span

TOP1, TRAINED, DISAGREEMENT = "top1", "top1_trained", "disagreement"
MEASURES = {TOP1: "top-1 drop", TRAINED: "probe's drop", DISAGREEMENT: "changed"}

_VAGUE = 0.05
"""An interval that holds both no cost and this one says next to nothing."""


class Cost(NamedTuple):
    """Its figures are fractions."""

    drop: float
    interval: tuple[float, float]
    measure: str
    images: int

    def headline(self, cause: str = "compression") -> str:
        low, high = self.interval
        verb, unit = (
            ("changes", "% of predictions")
            if self.measure == DISAGREEMENT
            else ("costs", " points of top-1 accuracy")
        )
        if low > 0:
            return f"{cause} {verb} {span(self.interval)}{unit}"
        if high < 0:
            return f"{cause} gains {span((-high, -low))}{unit}"
        if high <= _VAGUE:
            return f"{cause} {verb} at most {points(high)}{unit}"
        few = "one image is" if self.images == 1 else f"{self.images:,} images are"
        return f"{few} too few to tell what {cause} {verb}: it may be up to {points(high)}{unit}"

    @property
    def measured(self) -> str:
        unit = "% changed" if self.measure == DISAGREEMENT else " points"
        return f"measured {points(self.drop)}{unit}, 95% interval {span(self.interval)}"

    def within(self, budget: float) -> bool:
        return self.drop <= budget + 1e-12

    def settles(self, budget: float) -> bool:
        """Whether the whole interval lies on one side of the budget."""
        return not self.interval[0] <= budget < self.interval[1]

    def standing(self, budget: float) -> str:
        side = f"{'within' if self.within(budget) else 'over'} the budget of {allowance(budget)}"
        return side if self.settles(budget) else f"{side} as measured, but the interval reaches across it"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
