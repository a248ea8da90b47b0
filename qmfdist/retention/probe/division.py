"""Which images a probe is fitted on, and which it is tested on. No image is in both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.retention.sampling import across_classes
from qmfdist.sources.words import split_kind

Indices: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True)
class Labelled:
    """A store or a source, as far as dividing it goes."""

    name: str
    labels: NDArray[np.int32]
    """Each image's, with -1 for none."""
    splits: Sequence[str] = ()
    split_of: NDArray[np.int32] | None = None
    """Each image's index in `splits`."""

    def of(self, *splits: str) -> Indices:
        """The labelled images of these splits."""
        if self.split_of is None:
            return np.empty(0, np.intp)
        inside = np.isin(self.split_of, [self.splits.index(split) for split in splits])
        return np.flatnonzero(inside & (self.labels >= 0))

    def count(self, split: str) -> int:
        return int(np.count_nonzero(self.split_of == self.splits.index(split)))

    def named(self, *kinds: str) -> list[str]:
        """The splits with labelled images, of the first of these kinds that has any."""
        found = (
            [name for name in self.splits if split_kind(name) == kind and len(self.of(name))]
            for kind in kinds
        )
        return next(filter(None, found), [])


@dataclass(frozen=True)
class Division:
    fit: Indices
    """The sample to fit on."""
    pool: Indices
    """All images that may be tested on."""
    test_limit: int
    """How many of them the limit leaves room for."""
    fitted_on: str
    tested_on: str
    notes: tuple[str, ...]


def divide(images: Labelled, split: str | None, limit: int, seed: int) -> Division:
    """Each side gets half of `limit`, and what the other cannot use. `split` is the one to test on."""
    labels, notes = images.labels, []
    if split is not None and split not in images.splits:
        choices = f"its splits are {', '.join(images.splits)}" if images.splits else "it has none"
        raise UsageError(f"{images.name} has no split {split!r}; {choices}")
    train = images.named("train", "trainval")
    unseen = ("val", "test") if images.named("train") else ("test",)
    test = images.named(*unseen) if split is None else [split]
    if train and test and split not in train:
        fit, pool = images.of(*train), images.of(*test)
        fitted_on, tested_on = (
            f"the split{'s' * (len(each) > 1)} {', '.join(each)}" for each in (train, test)
        )
        used = len(fit) + len(pool)
    else:
        whole = np.flatnonzero(labels >= 0) if split is None else images.of(split)
        fit, pool = _halves(whole, labels, seed)
        fitted_on = "a seeded half of each class" + ("" if split is None else f" in the split {split}")
        tested_on, used = "the other half", len(whole)
    if not used:
        raise QmfdistError(f"--probe needs labels, and {images.name} has none" + _within(split))
    if split is None and used < len(labels):
        notes.append(
            f"The probe leaves out {len(labels) - used:,} of the {len(labels):,} images, "
            "which have no label or are in another split."
        )
    elif split is not None and (unlabelled := images.count(split) - len(images.of(split))):
        notes.append(f"The probe leaves out {unlabelled:,} images{_within(split)}, which have no label.")

    fit = fit[across_classes(labels[fit], max(limit - limit // 2, limit - len(pool)), seed)]
    classes = np.unique(labels[fit])
    if len(classes) < 2:
        raise QmfdistError(
            f"--probe needs two classes or more to fit on, and the sample of {images.name} has one"
        )
    known = pool[np.isin(labels[pool], classes)]
    if not len(known):
        raise QmfdistError(
            f"--probe has no image of {images.name} to test on{_within(split)}: "
            "it needs some classes with one labelled image to fit on and another to test on"
            + (f". --split {train[0]} divides that split alone" if train and split not in train else "")
        )
    if len(known) < len(pool):
        strange = len(np.setdiff1d(labels[pool], classes))
        notes.append(
            f"The probe is not tested on {len(pool) - len(known):,} images of {strange:,} "
            f"class{'es' * (strange > 1)} that it had no image to fit on."
        )
    return Division(fit, known, limit - len(fit), fitted_on, tested_on, tuple(notes))


def _within(split: str | None) -> str:
    return "" if split is None else f" in the split {split}"


def _halves(indices: Indices, labels: NDArray[np.int32], seed: int) -> tuple[Indices, Indices]:
    """Each class at random in two. The first half gets the odd image."""
    shuffled = np.random.default_rng(seed).permutation(indices)
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    _, starts, sizes = np.unique(labels[by_class], return_index=True, return_counts=True)
    first = (np.arange(len(by_class)) - np.repeat(starts, sizes)) % 2 == 0
    return np.sort(by_class[first]), np.sort(by_class[~first])
