import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmfdist.errors import QmfdistError
from qmfdist.retention.probe.division import Labelled, divide

SPLITS = ["test", "train", "val", "extra"]


@given(st.integers(0, 999), st.integers(4, 300), st.booleans(), st.sampled_from([None, *SPLITS]))
def test_no_image_is_both_fitted_and_tested_on(seed, limit, with_splits, split):
    rng = np.random.default_rng(seed)
    labels, split_of = rng.integers(-1, 4, 200, np.int32), rng.integers(-1, 4, 200, np.int32)
    images = Labelled("x", labels, SPLITS, split_of) if with_splits else Labelled("x", labels)
    division = divide(images, split if with_splits else None, limit, seed)
    assert not set(division.fit) & set(division.pool) and len(division.fit) + division.test_limit == limit
    assert set(labels[division.pool]) == set(labels[division.fit]) and -1 not in labels[division.fit]
    assert division.test_limit >= min(limit // 2, len(division.pool))
    if with_splits:
        assert set(split_of[division.fit]) == {1} and set(split_of[division.pool]) == {
            SPLITS.index(split or "val")
        }


def test_a_division_is_stratified_and_seeded():
    labels = np.repeat(np.arange(3, dtype=np.int32), [10, 5, 1])
    first, again, other = (divide(Labelled("x", labels), None, 100, seed) for seed in (0, 0, 1))
    assert np.bincount(labels[first.fit]).tolist() == [5, 3, 1] and np.bincount(
        labels[first.pool]
    ).tolist() == [5, 2]
    assert first.fit.tolist() == again.fit.tolist() != other.fit.tolist()


def test_an_unlabelled_test_split_and_unseen_classes_are_named():
    split_of = np.array([0, 0, 1, 1, 1, 1], np.int32)
    hidden = divide(Labelled("x", np.array([-1, -1, 0, 0, 1, 1], np.int32), SPLITS, split_of), None, 9, 0)
    assert hidden.tested_on == "the other half" and "leaves out 2 of the 6" in hidden.notes[0]
    strange = divide(Labelled("x", np.array([7, 1, 0, 0, 1, 1], np.int32), SPLITS, split_of), None, 9, 0)
    assert strange.pool.tolist() == [1] and "1 images of 1 class" in strange.notes[0]


@pytest.mark.parametrize(("labels", "message"), [([0, 0, 0], "two classes"), ([0, 1, 2], "to test on")])
def test_too_little_to_divide(labels, message):
    with pytest.raises(QmfdistError, match=message):
        divide(Labelled("x", np.array(labels, np.int32)), None, 9, 0)
