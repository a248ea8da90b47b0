import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from sklearn.neighbors import NearestNeighbors

from qmfdist.retention.neighbours import neighbours_kept


@given(st.integers(4, 60), st.integers(0, 99))
@example(600, 0)
def test_the_neighbours_are_scikit_learns(images, seed):
    originals, noise = np.random.default_rng(seed).normal(size=(2, images, 6)).astype(np.float32)
    decoded = originals + noise / 3
    summary, kept = neighbours_kept(originals, decoded)
    before, after = (
        NearestNeighbors(n_neighbors=summary.count, metric="cosine").fit(each).kneighbors()[1]
        for each in (originals, decoded)
    )
    expected = [len(set(was) & set(now)) for was, now in zip(before, after, strict=True)]
    assert np.abs(kept - expected).sum() <= 1 + images // 100  # a near tie may count as kept
    assert summary.nearest_kept == pytest.approx(np.mean(before[:, 0] == after[:, 0]), abs=0.002)
    assert summary.kept_interval[0] < summary.kept == pytest.approx(kept.mean() / summary.count)


def test_copies_stand_for_each_other_and_a_few_images_give_nothing():
    rng = np.random.default_rng(0)
    originals = rng.normal(size=(3, 8)).astype(np.float32).repeat(20, 0)
    summary, _ = neighbours_kept(originals, originals + rng.normal(0, 0.01, originals.shape))
    assert (summary.kept, summary.nearest_kept) == (1, 1)
    assert neighbours_kept(originals[:3], originals[:3]) is None
