"""An epoch's global batches. They follow from the seed, the epoch and their size, never from the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qmfdist.loading.framing import DRAWS

Indices = NDArray[np.int64]
_ORDER, _CROPS = range(2)
_MOST_STREAMS = 16


@dataclass(frozen=True)
class Schedule:
    shard_starts: Sequence[int] = field(repr=False)
    global_batch: int
    shuffle: bool
    seed: int
    drop_last: bool
    window: int | None
    """How many shards are mixed at a time; None for all."""
    weights: NDArray[np.float64] | None = field(repr=False)

    def __len__(self) -> int:
        whole, rest = divmod(self.shard_starts[-1], self.global_batch)
        return whole + bool(rest and not self.drop_last)

    def order(self, epoch: int) -> Indices:
        """The samples of all global batches, end to end."""
        count, random = self.shard_starts[-1], _random(self.seed, epoch, _ORDER)
        if self.weights is None:
            indices = np.arange(count)
        else:
            ends = np.cumsum(self.weights)
            indices = np.sort(ends.searchsorted(random.random_sample(count) * ends[-1], "right"))
        if self.shuffle:
            indices = (
                self._by_windows(indices, self.window, random) if self.window else random.permutation(indices)
            )
        return indices[: len(self) * self.global_batch]

    def slots(self, step: int, rank: int, world_size: int) -> slice:
        """A rank's part of a global batch. The last may be short, and is shared as evenly as can be."""
        size = min(self.global_batch, self.shard_starts[-1] - step * self.global_batch)
        return slice(-(-size * rank // world_size), -(-size * (rank + 1) // world_size))

    def draws(self, epoch: int, step: int, slots: slice) -> list[list[float]]:
        """The random numbers of these slots of a global batch."""
        drawn = _random(self.seed, epoch, _CROPS, step).random_sample((slots.stop, DRAWS))
        return list(drawn[slots].tolist())

    def _by_windows(self, indices: Indices, window: int, random: np.random.RandomState) -> Indices:
        """The shuffled shards are dealt to a few streams, which each fill the same slots of every batch.

        So a rank reads only its streams' shards, whatever the number of ranks, and each only briefly.
        """
        most = min(max(window // 2, 1), _MOST_STREAMS)
        streams = next(n for n in (16, 8, 4, 2, 1) if n <= most and self.global_batch % n == 0)
        shards = np.split(indices, indices.searchsorted(self.shard_starts[1:-1]))
        shards = [shards[n] for n in random.permutation(len(shards)) if len(shards[n])]
        line = np.concatenate(shards)
        owners = np.repeat(np.arange(len(shards), dtype=np.int32), [len(shard) for shard in shards])
        batches, rest = divmod(len(line), self.global_batch)
        width = self.global_batch // streams
        whole, tails, start = [], [], 0
        for stream in range(streams):
            end = start + batches * width + rest * (stream + 1) // streams - rest * stream // streams
            windows = (owners[start:end] - owners[min(start, len(line) - 1)]) // (window // streams)
            mixed = line[start:end][np.lexsort((random.random_sample(end - start), windows))]
            whole.append(mixed[: batches * width].reshape(batches, width))
            tails.append(mixed[batches * width :])
            start = end
        return np.concatenate([np.hstack(whole).ravel(), *tails])


def _random(*key: int) -> np.random.RandomState:
    """NumPy keeps RandomState's stream for good, so a checkpoint outlives an upgrade."""
    return np.random.RandomState(np.random.MT19937([len(key), *key]))
