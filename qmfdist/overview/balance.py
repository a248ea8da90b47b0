"""How the images are spread over the classes and splits."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from qmfdist.overview.census import NONE, Census
from qmfdist.overview.text import counted, some

MOST_ROWS = 2000
_BARS = 200
_NAMED = 12
_MOST_TALLIED = 100


class Row(NamedTuple):
    label: int
    name: str
    counts: list[int]
    total: int


class Balance(NamedTuple):
    summary: str
    gaps: list[str]
    """Sentences on the classes that a split, or the whole dataset, lacks."""
    rows: list[Row]
    unlisted: int
    bars: list[float]
    """The classes' sizes as shares of the largest, from that one down."""


class Tally(NamedTuple):
    """The classes of a field of boxes or of tags, in the samples that were read."""

    name: str
    unit: str
    rows: list[tuple[str, int]]
    unlisted: int


def balance_of(
    census: Census, classes: Sequence[str], name: Callable[[int], str], split: Callable[[int], str]
) -> Balance | None:
    """None where no image has a label."""
    count = int(np.count_nonzero(census.labels != NONE))
    if not count:
        return None
    labels, totals = census.labels[:count], census.totals[:count]
    ranked = np.argsort(-totals, kind="stable")
    most, least = totals.item(ranked[0]), totals.item(ranked[-1])
    summary = f"Each class has {counted(most, 'image')}."
    if most > least:
        summary = (
            f"The largest class, {name(labels.item(ranked[0]))}, has {most:,} images, and the smallest, "
            f"{name(labels.item(ranked[-1]))}, has {least:,}. The median is {np.median(totals):,.10g}."
        )
    half = MOST_ROWS // 2
    listed = range(count) if count <= MOST_ROWS else sorted([*ranked[:half], *ranked[-half:]])
    rows = [
        Row(
            label := census.labels.item(row),
            name(label),
            census.counts[row].tolist(),
            census.totals.item(row),
        )
        for row in (*listed, *range(count, len(census.labels)))
    ]

    def names(found: Iterable[int], number: int) -> str:
        first = [name(label) for label in islice(found, _NAMED)]
        return f"{counted(number, 'class')}: {some(first, _NAMED, number)}."

    gaps = []
    if len(classes) > count:
        used = set(labels.tolist())
        unused = (label for label in range(len(classes)) if label not in used)
        gaps.append(f"The dataset has no image of {names(unused, len(classes) - count)}")
    for column, number in enumerate(census.shown_splits):
        lacking = labels[census.counts[:count, column] == 0]
        if len(lacking) == count:
            gaps.append(f"The images in “{split(number)}” have no labels.")
        elif len(lacking):
            gaps.append(f"“{split(number)}” has no image of {names(map(int, lacking), len(lacking))}")
    steps = np.linspace(0, count - 1, min(count, _BARS)).round().astype(int)
    return Balance(summary, gaps, rows, count - len(listed), (totals[ranked[steps]] / most).tolist())


def tally_of(name: str, unit: str, counts: Counter[str]) -> Tally:
    return Tally(name, unit, counts.most_common(_MOST_TALLIED), max(len(counts) - _MOST_TALLIED, 0))
