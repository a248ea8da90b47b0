from types import SimpleNamespace

import numpy as np

from qmfdist.comparison.compare.accuracy import COLUMNS, ORIGINAL, Accuracy
from qmfdist.comparison.compare.verdict import _by_accuracy, by_size


def finding(images, **sizes):
    """Each codec's size, known to 2%. None is a curve that meets no other."""

    def size(label, other):
        if None in (sizes[label], sizes[other]):
            return {"percent": None, "error": None}
        ratio = sizes[label] / sizes[other]
        return {"percent": 100 * (ratio - 1), "error": 2 * ratio if images > 1 else None}

    return by_size("equal PSNR", size, list(sizes), images)


def test_a_winner_is_named_only_if_it_clearly_beats_every_other():
    assert finding(100, a=100, b=70) == (
        "At equal PSNR, b makes the smallest files",
        "b is 27 to 33% smaller than a.",
    )
    close = finding(100, a=100, b=70, c=72)
    assert "no codec is clearly" in close.headline and close.detail.endswith("cannot tell b from c.")
    apart = finding(100, a=None, b=70, c=100)
    assert apart.headline.endswith("of those that can be compared") and "overlap that of a" in apart.detail


def test_few_images_prove_less():
    assert ["b makes" in finding(images, a=100, b=90).headline for images in (1, 2, 20)] == [
        False,
        False,
        True,
    ]


def test_accuracy_is_compared_image_by_image_at_a_rate_that_all_reach():
    def table(right):
        return np.repeat(np.arange(100)[:, None] < right, len(COLUMNS), 1).astype(float)

    def verdict(right):
        tables = {
            (ORIGINAL, 0.0): table(90),
            ("a", 0.1): table(1),
            ("a", 0.5): table(80),
            ("b", 0.5): table(right),
        }
        in_range = {("a", 0.1): True, ("b", 0.1): False, ("a", 0.5): True, ("b", 0.5): True}
        return next(_by_accuracy(Accuracy(SimpleNamespace(name="net"), tables, in_range, []), ["a", "b"]))

    assert verdict(60).headline == "At 0.5 bpp, a keeps the most of net's top-1 accuracy"
    assert verdict(78).headline.startswith("At 0.5 bpp, no codec clearly keeps")


def test_it_says_when_few_of_the_images_count():
    def size(label, _):
        return {"percent": -30 if label == "b" else 43, "error": 1, "images": 3}

    assert "than a (on the 3 of 200 images where" in by_size("equal PSNR", size, ["a", "b"], 200).detail
