"""Runs a pass over some batches on threads, a few batches ahead of the trainer."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmfdist.loading.cache import CachedStore
from qmfdist.loading.downloads import Downloads
from qmfdist.loading.filling import Allocate, Filler, Pick
from qmfdist.storage.ahead import REQUESTS
from qmfdist.store.sample import Sample

_CHUNK = 8
"""Samples in one task: few enough that the threads finish a batch together."""


class Pipeline:
    """`batches` are this rank's indices, and `draws` gives the random numbers of one of them."""

    def __init__(
        self,
        store: CachedStore,
        filler: Filler,
        batches: Sequence[NDArray[np.int64]],
        draws: Callable[[int], list[list[float]]],
        allocate: Allocate,
        downloads: Downloads | None,
    ) -> None:
        self._store, self._filler, self._batches = store, filler, batches
        self._draws, self._allocate, self._downloads = draws, allocate, downloads

    def run(self, threads: int, prefetch: int) -> Iterator[tuple[Any, ...]]:
        pending: deque[tuple[NDArray[Any], list[Future[list[dict[str, Any]]]]]] = deque()
        with ExitStack() as stack:
            decoders = ThreadPoolExecutor(threads, "qmfdist-decode")
            readers = ThreadPoolExecutor(REQUESTS, "qmfdist-read")
            for pool in (decoders, readers):
                stack.callback(pool.shutdown, cancel_futures=True)
            if self._downloads:
                stack.callback(self._downloads.close)
            for step in range(len(self._batches)):
                while len(pending) <= prefetch and step + len(pending) < len(self._batches):
                    pending.append(self._start(step + len(pending), step, decoders, readers))
                images, chunks = pending.popleft()
                yield self._filler.collate(images, [row for chunk in chunks for row in chunk.result()])

    def _start(
        self, step: int, oldest: int, decoders: ThreadPoolExecutor, readers: ThreadPoolExecutor
    ) -> tuple[NDArray[Any], list[Future[list[dict[str, Any]]]]]:
        """Every batch gets new memory, so one that the caller keeps is never overwritten."""
        indices, draws = self._batches[step].tolist(), self._draws(step)
        images = self._filler.images(len(indices), self._allocate)
        samples: list[Callable[[], Sample]]
        if self._downloads:  # the decoders must not be the ones to wait for a server
            awaited = self._downloads.before(step, oldest)
            samples = [readers.submit(self._read, index, awaited).result for index in indices]
        else:
            samples = [partial(self._store.sample, index) for index in indices]

        def fill(slots: range) -> list[dict[str, Any]]:
            picks = [Pick(indices[n], samples[n](), self._store.size(indices[n]), draws[n]) for n in slots]
            return self._filler.fill(self._store, picks, images[slots.start : slots.stop])

        slots = range(len(indices))
        return images, [decoders.submit(fill, slots[start : start + _CHUNK]) for start in slots[::_CHUNK]]

    def _read(self, index: int, awaited: Sequence[Future[None]]) -> Sample:
        for download in awaited:
            download.result()
        sample = self._store.sample(index)
        return self._filler.others.fetched(sample) if self._filler.others else sample
