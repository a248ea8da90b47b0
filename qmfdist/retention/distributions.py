"""The few functions of statistics that the product needs. The tests hold them to SciPy's."""

import math
from collections.abc import Callable

Z = 1.959963984540054
"""95% of a normal distribution lies within this many deviations."""
_MANY_DEGREES = 500
_HALVINGS = 200
_NEGLIGIBLE = 1e-18


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function that is negative at `low` and positive at `high` crosses zero."""
    for _ in range(_HALVINGS):
        if (middle := (low + high) / 2) in (low, high):
            break
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return high


def chance_of_at_least(successes: int, trials: int, chance: float) -> float:
    """The upper tail of the binomial distribution."""
    if successes <= 0 or successes > trials or not 0 < chance < 1:
        return float(successes <= 0 or (successes <= trials and chance >= 1))
    if successes <= (trials + 1) * chance - 1:  # sum the side whose terms fall
        return 1 - _falling_tail(trials - successes + 1, trials, 1 - chance)
    return _falling_tail(successes, trials, chance)


def _falling_tail(first: int, trials: int, chance: float) -> float:
    ways = math.lgamma(trials + 1) - math.lgamma(first + 1) - math.lgamma(trials - first + 1)
    term = math.exp(ways + first * math.log(chance) + (trials - first) * math.log1p(-chance))
    total = 0.0
    for count in range(first, trials + 1):
        total += term
        if term <= _NEGLIGIBLE * total:
            break
        term *= (trials - count) / (count + 1) * chance / (1 - chance)
    return min(total, 1.0)


def student_95(degrees: int) -> float:
    """95% of Student's distribution with these degrees of freedom lies within this distance of 0."""
    if degrees > _MANY_DEGREES:  # Cornish and Fisher's series, which is then good to 12 digits
        terms = (
            (Z**3 + Z) / 4,
            (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96,
            (3 * Z**7 + 19 * Z**5 + 17 * Z**3 - 15 * Z) / 384,
            (79 * Z**9 + 776 * Z**7 + 1482 * Z**5 - 1920 * Z**3 - 945 * Z) / 92160,
        )
        return Z + sum(term / degrees**power for power, term in enumerate(terms, 1))
    return root(lambda distance: _student_within(distance, degrees) - 0.95, 1, 13)


def _student_within(distance: float, degrees: int) -> float:
    """For whole degrees of freedom this is a finite sum over the powers of a cosine."""
    angle, odd = math.atan(distance / math.sqrt(degrees)), degrees % 2
    cosine = math.cos(angle)
    total, term = 0.0, cosine**odd
    for power in range(odd, degrees - 1, 2):
        total += term
        term *= cosine * cosine * (power + 1) / (power + 2)
    return (angle + math.sin(angle) * total) * 2 / math.pi if odd else math.sin(angle) * total
