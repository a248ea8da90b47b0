"""An accuracy budget, and what a measurement says of it, in the words that every report uses."""

import math

from qmfdist.errors import UsageError


def check_budget(points: float) -> float:
    """A budget in percentage points, as a fraction."""
    if isinstance(points, bool) or not isinstance(points, int | float) or not 0 <= points <= 100:
        raise UsageError(f"--max-drop is in percentage points, from 0 to 100, not {points!r}")
    return points / 100


def points(fraction: float) -> str:
    """A fraction as percentage points, with decimals enough to set beside a budget."""
    value = 100 * fraction
    return f"{value:.{2 if abs(value) < 9.995 else 1}f}".replace("-", "−")


def span(interval: tuple[float, float]) -> str:
    return f"{points(interval[0])} to {points(interval[1])}"


def allowance(budget: float) -> str:
    return f"{100 * budget:g} point{'' if math.isclose(budget, 0.01) else 's'}"


def too_few(images: int, needed: int | None, budget: float) -> str:
    """For a drop that is within the budget while its interval is not."""
    start = f"A sample of {images:,} is too small to rule out a cost over {allowance(budget)}"
    if needed is None:
        return f"{start}; with a measured cost at the budget itself, no sample would."
    return f"{start}; at these rates that takes about {needed:,} images."
