import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmfdist.retention.cost import DISAGREEMENT, TOP1, Cost
from qmfdist.retention.intervals import Change, Proportion


def cost(change):
    return Cost(
        change.drop, change.interval, DISAGREEMENT if isinstance(change, Proportion) else TOP1, change.images
    )


@pytest.mark.parametrize(
    ("change", "headline"),
    [
        (
            Change(20, 0, 0),
            "20 images are too few to tell what compression costs: it may be up to 16.1 points",
        ),
        (Change(1000, 5, 6), "compression costs at most 0."),
        (Change(1000, 50, 5), "compression costs 3."),
        (Change(1000, 5, 50), "compression gains 3."),
        (Proportion(250, 0), "compression changes at most 1.51% of predictions"),
    ],
)
def test_the_words_follow_the_interval(change, headline):
    assert cost(change).headline().startswith(headline)


@given(st.integers(1, 3000), st.integers(0, 60), st.integers(0, 60))
def test_a_headline_states_the_worst_that_the_interval_allows(same, lost, gained):
    change = Change(same + lost + gained, lost, gained)
    headline = cost(change).headline()
    figures = [float(each) for each in re.findall(r"\d+\.\d+", headline)]
    worst = -figures[0] if "gains" in headline else figures[-1]
    assert worst == pytest.approx(100 * change.interval[1], abs=0.051)


def test_a_budget_inside_the_interval_is_not_called_settled():
    assert cost(Change(20, 0, 0)).standing(0.01).endswith("the interval reaches across it")
    assert cost(Change(20, 1, 0)).standing(0.01).startswith("over the budget of 1 point as measured")
    assert cost(Change(1000, 0, 0)).standing(0.01) == "within the budget of 1 point"
