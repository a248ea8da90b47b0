"""A seeded sample that covers all classes."""

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import UsageError


def across_classes(labels: NDArray[np.int32], count: int, seed: int) -> NDArray[np.intp]:
    """The rising indices of `count` images. Each class gets its share of them, and at least one where
    the count allows, so that the sample's accuracy stands for the dataset's."""
    if count >= len(labels):
        return np.arange(len(labels))
    random = np.random.default_rng(seed)
    shuffled = random.permutation(len(labels))
    order = shuffled[np.argsort(labels[shuffled], kind="stable")]  # by class, and at random within one
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    kept = np.zeros(len(order), bool)
    if count >= len(sizes):
        # A class whose share is under one image gets one. That leaves less for the others, so repeat.
        small = np.zeros(len(sizes), bool)
        while (grown := small | (sizes * (count - small.sum()) < sizes[~small].sum())).sum() > small.sum():
            small = grown
        kept[starts[small]] = True
        rest = np.flatnonzero(~np.repeat(small, sizes))
    else:
        rest = np.arange(len(order))
    wanted = count - int(kept.sum())
    # Even steps from a random start give each class its share, to within one image.
    kept[rest[(np.arange(wanted) * len(rest) + random.integers(len(rest))) // wanted]] = True
    return np.sort(order[kept])


def check_sample(limit: int | None, seed: int, least: int = 1) -> None:
    if limit is not None and (not isinstance(limit, int | np.integer) or limit < least):
        raise UsageError(f"--limit must be a whole number from {least}, not {limit!r}")
    if not isinstance(seed, int) or seed < 0:
        raise UsageError(f"--seed must be a whole number from 0, not {seed!r}")
