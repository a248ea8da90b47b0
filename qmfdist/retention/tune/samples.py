"""The images that tuning searches on, confirms on, and fits a probe on. No image serves twice."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.jobs.sampling import sample_indices
from qmfdist.retention.probe.division import Division, Labelled, divide
from qmfdist.retention.settings import TuneSettings
from qmfdist.sources import Listing, Source

_CONFIRMATIONS = 6


@dataclass(frozen=True)
class Samples:
    """They hold indices of the listing."""

    search: list[int]
    confirmations: list[list[int]]
    available: int
    """How many images those were drawn from."""
    division: Division | None

    @classmethod
    def draw(cls, source: Source, listing: Listing, asked: TuneSettings) -> "Samples":
        division = (
            divide(_labelled(source, listing), asked.split, asked.limit, asked.seed) if asked.probe else None
        )
        pool = division.pool.tolist() if division else _of_split(source, listing, asked.split)
        if len(pool) < 2:
            what = source if asked.split is None else f"the split {asked.split} of {source}"
            raise QmfdistError(
                f"{what} has one image{' to test a probe on' * asked.probe}; "
                "tuning needs some to search on and others to confirm"
            )
        places = parts(len(pool), division.test_limit if division else asked.limit, asked.seed)
        search, *confirmations = ([pool[place] for place in part] for part in places)
        return cls(search, confirmations, len(pool), division)


def parts(images: int, limit: int, seed: int) -> list[list[int]]:
    """Disjoint samples: one to search on, one to confirm on, and spare ones where the source has enough."""
    searched = min(limit, images) // 2
    size = min(limit, images) - searched
    drawn = sample_indices(images, searched + _CONFIRMATIONS * size, seed)
    starts = range(searched, len(drawn) - size + 1, size)
    return [drawn[:searched], *(drawn[start : start + size] for start in starts)]


def _of_split(source: Source, listing: Listing, split: str | None) -> Sequence[int]:
    if split is None:
        return range(len(listing))
    if split not in listing.splits:
        choices = f"its splits are {', '.join(listing.splits)}" if listing.splits else "it has none"
        raise UsageError(f"{source} has no split {split!r}; {choices}")
    return array("q", (index for index, item in enumerate(listing) if item.split == split))


def _labelled(source: Source, listing: Listing) -> Labelled:
    numbers: dict[str | None, int] = {name: number for number, name in enumerate(sorted(listing.splits))}
    pairs = ((-1 if item.label is None else item.label, numbers.get(item.split, -1)) for item in listing)
    table = np.fromiter(chain.from_iterable(pairs), np.int32).reshape(-1, 2)
    return Labelled(str(source), table[:, 0], sorted(listing.splits), table[:, 1])
