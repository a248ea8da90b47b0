"""Keeps a remote store's shards in the cache while an epoch needs them, as far as they fit."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from qmfdist.loading.cache import CachedStore

_AT_ONCE = 4


class Downloads:
    """`batches` are this rank's indices, and `sizes` the room that each shard takes.

    A sample whose shard is not in the cache is read from the store alone, so this only ever saves requests.
    """

    def __init__(
        self,
        store: CachedStore,
        batches: Sequence[NDArray[np.int64]],
        sizes: Sequence[int],
        room: int,
        in_windows: bool,
    ) -> None:
        self._store, self._sizes, self._room = store, sizes, room
        self._batches, self._starts = batches, np.asarray(store.shard_starts)
        self._first: dict[int, int] = {}
        self._last: dict[int, int] = {}
        for step in range(len(batches)):
            for shard in self._shards(step):
                self._first.setdefault(shard, step)
                self._last[shard] = step
        # In a full shuffle every shard is needed all the time. The same ones then stay in each epoch.
        self.serves_all = in_windows or sum(sizes[shard] for shard in self._first) <= room
        self._waiting = sorted(
            self._first, key=self._first.__getitem__ if self.serves_all else None, reverse=True
        )
        self._held: dict[int, Future[None]] = {}
        self._kept: set[int] = set()
        self._pool = ThreadPoolExecutor(_AT_ONCE, "qmfdist-cache")

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def before(self, step: int, oldest: int) -> list[Future[None]]:
        """Start what has room, now that batches before `oldest` are done. Gives what this batch awaits."""
        for shard in [each for each in self._held if self._last[each] < oldest and self.serves_all]:
            self._held.pop(shard).cancel()
            self._kept.discard(shard)
            self._room += self._sizes[shard]
        while self._waiting and self._sizes[self._waiting[-1]] <= self._room:
            shard = self._waiting.pop()
            if self._last[shard] >= step:
                self._room -= self._sizes[shard]
                self._kept.add(shard)
                self._held[shard] = self._pool.submit(self._store.fetch, shard, self._kept)
        due = (self._held[shard] for shard in self._shards(step) if shard in self._held)
        return [download for download in due if self.serves_all or download.done()]

    def _shards(self, step: int) -> list[int]:
        return list(np.unique(self._starts.searchsorted(self._batches[step], "right") - 1).tolist())
