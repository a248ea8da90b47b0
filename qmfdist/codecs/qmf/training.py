"""Builds a whole model from photos: how the built-in one was made."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.qmf import regression, tables, waves
from qmfdist.codecs.qmf.factors import Factors
from qmfdist.codecs.qmf.goals import GOALS
from qmfdist.codecs.qmf.layout import BIAS, BUCKETS, EXTRA, MODEL, PREDICTION, STATES, SYMBOLS, TABLES
from qmfdist.codecs.qmf.model import Model

ROUNDS = 3
_ROWS = 4000
"""About how many rows of patches the recipes are fitted to."""
_GOLDEN = 0.6180339887


def _start() -> Model:
    """The parts that are set by rule, and a first guess at the others."""
    record = np.zeros(1, MODEL)
    record["wave"] = waves.lapped()
    steps = np.ones(64)
    steps[0] = 1.6  # the first column has no trellis, so its step is a whole one
    record["steps"] = (256 * np.outer([1, 0.52, 1], steps)).round()
    levels, ranks, firsts = record["thresholds"][0]
    levels[:] = 32 * np.geomspace(0.2, 28, BUCKETS - 1)
    ranks[:] = 8 * 122 * np.linspace(0.07, 1, BUCKETS - 1) ** 1.4
    firsts[:] = 8 * 100 * np.linspace(0.1, 1, BUCKETS - 1) ** 1.8
    record["frequencies"] = STATES // SYMBOLS
    record["terms"] = regression.first_terms()
    record["weights"][:, :, :PREDICTION, BIAS] = 256
    record["weights"][:, :, PREDICTION, EXTRA] = 32767
    return Model(record)


def views_of(photo: Pixels) -> list[Pixels]:
    """The photo at a classifier's size, and a part of it at its own, off the grid of any earlier JPEG."""
    height, width, _ = photo.shape
    shrink = min(256 / min(height, width), 1)
    small = Image.fromarray(photo).resize(
        (round(width * shrink), round(height * shrink)), Image.Resampling.BICUBIC
    )
    views = []
    for view, side, shift in ((np.asarray(small), 224, 0), (photo, 320, 3)):
        top, left = (max(size - side - shift, 0) // 16 * 8 + shift * (size > side) for size in view.shape[:2])
        views.append(view[top : top + side, left : left + side].copy())
    return views


def train(views: Sequence[Pixels], on_round: Callable[[int], None] = lambda _: None) -> Model:
    """Each round codes every view, then refits the recipes, and the tables to those."""
    places = np.arange(len(views)) * _GOLDEN % 1
    trials = [*zip(views, 20 + 45 * places, strict=True), *zip(views, 100 * (3 * places % 1), strict=True)]
    goals = [GOALS["psnr" if n % 3 == 0 else "models"] for n in range(len(trials))]
    random, share = np.random.default_rng(0), _ROWS / sum(len(view) / 8 for view, _ in trials)

    def images(model: Model) -> Iterator[Factors]:
        return (Factors(model, *trial, goal=goal) for trial, goal in zip(trials, goals, strict=True))

    def with_tables(model: Model) -> Model:
        counts = sum(tables.count_tokens(image.sweep(), TABLES) for image in images(model))
        return model.replace(frequencies=tables.fit_frequencies(np.asarray(counts), model["frequencies"]))

    model = with_tables(_start())
    for number in range(ROUNDS):
        on_round(number)
        samples = (row for image in images(model) for row in regression.sample_rows(image, share, random))
        model = with_tables(with_tables(model.replace(**regression.fit_recipes(samples, random))))
    return model
