"""Chooses the quality that gives a dataset its rate, from samples encoded on the workers."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.rate import Rate, for_sample
from qmfdist.errors import QmfdistError
from qmfdist.jobs import sampling
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.images import Images
from qmfdist.sources import BadImage, Item

_PILOT, _FEWEST, _MOST = 96, 512, 20_000
_STANDARD_ERROR = 0.0065
"""Of the sample's rate, as a fraction: the promised 3% is over four of them."""
_NEAR = 0.12
"""The pilot's error is taken to be the same at two qualities whose rates are this close."""
_COARSE = 1.05
_ROUNDS = 4

_ROW = np.dtype([("bytes", "i8"), ("pixels", "i8"), ("lot", "i8"), ("seconds", "f8")])


def _measure(images: Images, encoder: Encoder, items: Sequence[Item]) -> list[tuple[Any, ...] | str]:
    function = encoder.measure
    images.prepare(function)
    start = time.perf_counter()
    results = [result for _, result in images.apply(function, items)]
    seconds = (time.perf_counter() - start) / len(items)
    return [
        f"{item.name}: {result}" if isinstance(result, BadImage) else (*result, seconds)
        for item, result in zip(items, results, strict=True)
    ]


def any_readable(cluster: Cluster, images: Images, encoder: Encoder, items: Sequence[Item]) -> bool:
    results = cluster.map(partial(_measure, images, encoder), sampling.tasks(items))
    return any(not isinstance(row, str) for rows in results for row in rows)


def measure(cluster: Cluster, images: Images, encoder: Encoder, items: Sequence[Item]) -> NDArray[Any]:
    """The `bytes`, `pixels`, `lot` and `seconds` of each of the items that can be encoded."""
    results = [
        row for rows in cluster.map(partial(_measure, images, encoder), sampling.tasks(items)) for row in rows
    ]
    if not (rows := [row for row in results if not isinstance(row, str)]):
        raise QmfdistError(f"none of {len(items):,} sampled images can be read; the first is {results[0]}")
    return np.array(rows, _ROW)


@dataclass
class _Sample:
    """Some images, encoded once at most at each quality."""

    cluster: Cluster
    images: Images
    encoder: Encoder
    items: Sequence[Item]

    def __post_init__(self) -> None:
        self.measured: dict[float, NDArray[Any]] = {}

    def rows(self, quality: float) -> NDArray[Any]:
        if quality not in self.measured:
            encoder = replace(self.encoder, rate=Rate(quality, 0.0))
            self.measured[quality] = measure(self.cluster, self.images, encoder, self.items)
        return self.measured[quality]

    def bpp(self, quality: float) -> float:
        rows = self.rows(quality)
        return float(8 * rows["bytes"].sum() / rows["pixels"].sum())

    def solve(self, bpp: float, start: float) -> Rate:
        """The rate for exactly these images."""
        lots = self.rows(start)["lot"].tolist()

        def parts(quality: float) -> list[float]:
            rows = self.rows(quality)
            by_lot = dict.fromkeys(lots, 0.0)  # an image may fail at one quality and not at another
            for key, size in zip(rows["lot"].tolist(), rows["bytes"].tolist(), strict=True):
                if key in by_lot:
                    by_lot[key] += size
            return [8 * size / int(rows["pixels"].sum()) for size in by_lot.values()]

        return for_sample(self.encoder.codec, parts, bpp, list(dict.fromkeys(lots)), start=start)

    def needed(self, quality: float, population: int) -> int:
        """How many images tell the population's rate well enough, going by the spread of these."""
        rows = self.rows(quality)
        residuals = rows["bytes"] - rows["pixels"] * self.bpp(quality) / 8
        unbounded = (residuals.std() / rows["bytes"].mean() / _STANDARD_ERROR) ** 2
        count = min(max(math.ceil(unbounded / (1 + unbounded / population)), _FEWEST), _MOST)
        return population if count > 0.8 * population else count


def calibrate(cluster: Cluster, images: Images, encoder: Encoder, items: Sequence[Item], bpp: float) -> Rate:
    """Search on a small pilot, then correct its error with one pass, mostly, over a large sample."""
    order = sampling.sample_indices(len(items), 2 * _MOST)
    pilot = _Sample(cluster, images, encoder, sampling.pick(items, order[:_PILOT]))
    rate = pilot.solve(bpp, encoder.rate.quality)
    if len(items) <= _PILOT:
        return rate

    large = pilot
    while (count := large.needed(rate.quality, len(items))) > len(large.items) * (
        1 if large is pilot else 1.25
    ):
        large = replace(pilot, items=sampling.pick(items, order[:count]))

    def estimate(quality: float) -> float:
        known = sorted(large.measured)
        errors = [large.bpp(each) / pilot.bpp(each) for each in known]
        return pilot.bpp(quality) * float(np.interp(quality, known, errors))

    for _ in range(_ROUNDS):
        rate = for_sample(encoder.codec, lambda quality: [estimate(quality)], bpp, start=rate.quality)
        far = [
            quality
            for quality in (rate.quality, rate.upper)
            if quality is not None
            and all(abs(pilot.bpp(quality) / pilot.bpp(each) - 1) > _NEAR for each in large.measured)
        ]
        if not far:
            break
        for quality in far:
            large.rows(quality)
    coarse = rate.upper is not None and estimate(rate.upper) > _COARSE * estimate(rate.quality)
    if coarse and len(large.items) == len(items):  # among few images, it matters which ones are raised
        return large.solve(bpp, rate.quality)
    return rate
