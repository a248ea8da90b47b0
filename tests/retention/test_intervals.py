import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qmfdist.retention.intervals import Change


@st.composite
def changes(draw):
    images = draw(st.integers(1, 2_000_000))
    lost = draw(st.integers(0, images))
    return Change(images, lost, draw(st.integers(0, images - lost)))


@given(changes())
def test_the_interval_holds_the_estimate_and_is_never_a_point(change):
    low, high = change.interval
    assert -1 <= low <= change.drop <= high <= 1
    assert high > low


@pytest.mark.parametrize("images", [1, 20, 1_281_167])
def test_no_flips_give_wilsons_bound_for_no_events(images):
    bound = stats.binomtest(0, images).proportion_ci(method="wilson").high
    assert Change(images, 0, 0).interval == pytest.approx((-bound, bound))


def test_many_flips_give_the_normal_interval():
    change = Change(50_000, 1500, 1000)
    pairs = np.repeat([1, -1, 0], [1500, 1000, 47_500])
    assert change.standard_error == pytest.approx(stats.sem(pairs), rel=1e-4)
    assert change.interval == pytest.approx(stats.norm.interval(0.95, 0.01, stats.sem(pairs)), abs=2e-5)


@pytest.mark.parametrize(("images", "loss", "gain"), [(50, 0.01, 0), (250, 0.02, 0.01), (100, 0.2, 0.05)])
def test_the_interval_covers_the_true_drop_95_times_in_100(images, loss, gain):
    covered = 0.0
    for lost in range(45):
        for gained in range(min(20, images - lost)):
            low, high = Change(images, lost, gained).interval
            if low <= loss - gain <= high:
                counts = [lost, gained, images - lost - gained]
                covered += stats.multinomial.pmf(counts, images, [loss, gain, 1 - loss - gain])
    assert covered > 0.94


@pytest.mark.parametrize("change", [Change(100, 0, 0), Change(250, 4, 3), Change(1000, 20, 12)])
def test_the_images_needed_are_just_enough(change):
    def upper(images):
        scale = images / change.images
        return Change(images, change.lost * scale, change.gained * scale).interval[1]

    needed = change.images_needed(0.01)
    assert upper(needed) <= 0.01 < upper(needed - 1)


def test_no_sample_confirms_a_drop_past_the_budget():
    assert Change(100, 3, 1).images_needed(0.01) is None
    assert Change(100, 7, 0).within(7 / 100)
    assert not Change(100, 8, 0).within(7 / 100)
