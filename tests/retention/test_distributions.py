"""Our few functions of statistics give what SciPy's do."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from qmfdist.retention import intervals
from qmfdist.retention.distributions import chance_of_at_least, student_95


@given(st.integers(1, 2_000_000), st.integers(1, 30_000), st.floats(-6, 6))
def test_the_binomial_tail(trials, classes, deviations):
    mean = trials / classes
    successes = min(max(round(mean + deviations * (mean**0.5 + 1)), 0), trials)
    expected = special.betainc(successes, trials - successes + 1, 1 / classes) if successes else 1
    assert chance_of_at_least(successes, trials, 1 / classes) == pytest.approx(expected, rel=1e-6)


@given(st.integers(1, 10**6), st.floats(0, 1), st.floats(0, 1))
def test_the_intervals(images, share, other_share):
    lost = round(images * share)
    changes = (
        intervals.Change(images, lost, round((images - lost) * other_share)),
        intervals.Proportion(images, lost),
    )
    ours = [end for change in changes for end in change.interval]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(intervals, "root", optimize.brentq)
        patch.setattr(intervals, "Z", special.ndtri(0.975))
        assert ours == pytest.approx([end for change in changes for end in change.interval], abs=1e-11)


@pytest.mark.parametrize("degrees", [1, 2, 3, 4, 5, 23, 24, 499, 500, 501, 10**6])
def test_students_quantile(degrees):
    assert student_95(degrees) == pytest.approx(special.stdtrit(degrees, 0.975), rel=1e-10)
