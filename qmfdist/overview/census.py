"""Counts the images of each class in each split, and chooses those that the page shows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

NONE = -1
"""The label or the split of an image that has none."""
MOST_SPLITS = 8
MOST_GROUPS = 2100
"""Enough for ImageNet's classes in two splits."""
_SAMPLES = 720
_LEAST_SAMPLES = 96
_ROW = 6


class Group(NamedTuple):
    """The images of one class in one split."""

    label: int
    split: int
    images: int
    chosen: list[int]
    """The indices of those to show."""


@dataclass(frozen=True)
class Census:
    labels: NDArray[Any]
    """Those that have an image, in order, with NONE last."""
    totals: NDArray[Any]
    """The images of each of these labels."""
    splits: dict[int, int]
    """The images of each split, with NONE last."""
    shown_splits: list[int]
    """The largest ones."""
    counts: NDArray[Any]
    """A row for each label, with a column for each shown split."""
    groups: list[Group]

    @property
    def chosen(self) -> list[int]:
        return sorted(index for group in self.groups for index in group.chosen)


def take_census(labels: NDArray[Any], splits: NDArray[Any]) -> Census:
    """From each image's label and split. Equal inputs give equal choices."""
    used, rows, totals = _distinct(labels)
    present, columns, sizes = _distinct(splits)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:MOST_SPLITS])
    counts = np.zeros((len(used), len(shown)), np.int64)
    for place, column in enumerate(shown):
        counts[:, place] = np.bincount(rows[columns == column], minlength=len(used))

    pictured = _pictured(used, counts)
    pairs = [(row, place) for row in pictured for place in np.flatnonzero(counts[row]).tolist()]
    each = _share(max(len(pairs), 1))
    keys = rows * len(present) + columns
    order = np.argsort(keys, kind="stable")
    starts = keys[order].searchsorted([row * len(present) + shown[place] for row, place in pairs])
    random = np.random.default_rng(0)
    groups = []
    for (row, place), start in zip(pairs, starts, strict=True):
        images = counts.item(row, place)
        chosen = order[start + random.choice(images, min(each, images), replace=False)]
        groups.append(Group(used.item(row), present.item(shown[place]), images, sorted(chosen.tolist())))
    by_split = dict(zip(present.tolist(), sizes.tolist(), strict=True))
    return Census(used, totals, by_split, present[shown].tolist(), counts, groups)


def _distinct(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The distinct values, each value's place among them, and their counts. As unsigned, NONE sorts last."""
    unsigned = values.astype(np.int32).view(np.uint32)
    distinct, places, counts = np.unique(unsigned, return_inverse=True, return_counts=True)
    return distinct.view(np.int32), places, counts


def _pictured(labels: NDArray[Any], counts: NDArray[Any]) -> list[int]:
    """The rows that get pictures. Of too many: the largest, the smallest, NONE and an even spread."""
    if np.count_nonzero(counts) <= MOST_GROUPS:
        return list(range(len(labels)))
    totals = counts.sum(axis=1)
    spread = np.linspace(0, len(labels) - 1, MOST_GROUPS // counts.shape[1] - 2).round().astype(int)
    return sorted({*spread.tolist(), int(totals.argmax()), int(totals.argmin())})


def _share(groups: int) -> int:
    """How many samples a group gets, at most. These numbers fill the page's rows."""
    if few := _LEAST_SAMPLES // groups // _ROW:
        return few * _ROW
    return next((each for each in (_ROW, 3, 2) if each * groups <= _SAMPLES), 1)
