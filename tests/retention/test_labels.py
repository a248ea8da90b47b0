import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmfdist.models.classifier import ModelInfo
from qmfdist.retention.labels import at_chance, match_labels
from qmfdist.retention.sampling import across_classes
from qmfdist.sources import imagenet

WNIDS, NAMES = imagenet.wnids(), imagenet.names()


def model(classes):
    names = None if isinstance(classes, int) else tuple(classes)
    return ModelInfo("model", len(names) if names else classes, names, "cpu", "float32", "", False)


@pytest.mark.parametrize(
    ("classes", "used", "outputs", "expected"),
    [
        (WNIDS, [0, 134, 517], NAMES, [0, 134, 517]),  # the two cranes
        (WNIDS, [0, 999], 1000, [0, 999]),
        (WNIDS, [0, 999], 1001, [1, 1000]),  # a background class comes first
        (WNIDS, [0, 217, 482], 3, [0, 1, 2]),  # a model trained on this subset
        (WNIDS, [0, 1], ["goldfish", "tench"], [1, 0]),
        (["cat", "dog"], [0, 1], ["Dog", "Cat"], [1, 0]),
        (["goldfish", "great_white_shark"], [0, 1], NAMES, [1, 2]),
        (["tabby cat"], [0], ["dog", "tabby, tabby cat"], [1]),
        (["0", "10", "2"], [0, 1, 2], 1000, [0, 10, 2]),  # numbered folders, sorted as text
        (["a", "b", "c"], [0, 2], 3, [0, 2]),
    ],
)
def test_labels_are_matched(classes, used, outputs, expected):
    match = match_labels(classes, used, model(outputs))
    assert match.indices == dict(zip(used, expected, strict=True)) and match.note is None


@pytest.mark.parametrize("classes", [["cat", "dog"], ["cat", "goldfish"], ["5000"]])
def test_other_classes_are_not_taken_for_imagenets(classes):
    match = match_labels(classes, range(len(classes)), model(NAMES))
    assert not match.indices and "do not fit" in match.note and classes[0] in match.note


def test_a_stray_class_is_left_out():
    match = match_labels([*WNIDS, "unsorted"], [3, 4, 1000], model(NAMES))
    assert match.indices == {3: 3, 4: 4} and "unsorted" in match.note


@pytest.mark.parametrize(
    ("correct", "images", "classes", "expected"),
    [
        (0, 1, 1000, True),
        (55, 50_000, 1000, True),
        (52, 100, 2, True),
        (3, 3, 2, False),
        (20, 500, 1000, False),
    ],
)
def test_chance(correct, images, classes, expected):
    assert at_chance(correct, images, classes) is expected


@given(st.lists(st.integers(1, 200), min_size=1, max_size=12), st.integers(1, 300), st.integers(0, 9))
def test_a_sample_has_each_class_and_no_image_twice(sizes, count, seed):
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)) - 1, sizes))
    sample = across_classes(labels, count, seed)
    assert len(sample) == min(count, len(labels)) and (np.diff(sample) > 0).all()
    assert count < len(sizes) or len(set(labels[sample])) == len(sizes)


def test_classes_keep_their_shares():
    labels = np.repeat([0, 1, 2], [7000, 2000, 1000])
    assert np.bincount(labels[across_classes(labels, 100, 0)]).tolist() == [70, 20, 10]
