"""`qmfdist.BatchLoader`: its settings, its place in an epoch, and its share of the work."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmfdist.cores import cores_of_rank
from qmfdist.errors import UsageError
from qmfdist.loading.cache import CachedStore, cache_folder, field_bytes
from qmfdist.loading.checks import given_rank, whole_number
from qmfdist.loading.downloads import Downloads
from qmfdist.loading.fields import PAIR, Choice
from qmfdist.loading.filling import CROP, IMAGE, Filler, blank_masks, normalisation
from qmfdist.loading.framing import Framing
from qmfdist.loading.pipeline import Pipeline
from qmfdist.loading.ranks import current_rank
from qmfdist.loading.schedule import Schedule
from qmfdist.store.reader import Dataset, open_store
from qmfdist.store.record import digest

STATE_VERSION = 1


class BatchLoader:
    """Batches of `fields` as numpy arrays, decoded and cropped on threads. Call `set_epoch` for each epoch.

    `batch_size` is each rank's. The batches of all ranks together, crops included, depend only on the seed,
    the epoch and `batch_size` × `world_size`. docs/training.md describes each keyword.
    """

    def __init__(
        self,
        store: str | os.PathLike[str] | Dataset,
        batch_size: int,
        *,
        size: int | tuple[int, int] | None = None,
        crop: str | None = None,
        flip: bool = False,
        scale: tuple[float, float] = (0.08, 1.0),
        ratio: tuple[float, float] = (3 / 4, 4 / 3),
        resize: int | None = None,
        shuffle: bool = False,
        seed: int = 0,
        drop_last: bool = False,
        weights: ArrayLike | str | None = None,
        split: str | None = None,
        fields: Sequence[str] = PAIR,
        missing: Mapping[str, Any] | None = None,
        normalize: bool | Sequence[Sequence[float]] = False,
        channels_last: bool = False,
        threads: int | None = None,
        prefetch: int = 2,
        rank: int | None = None,
        world_size: int | None = None,
        window: int | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        cache_bytes: int = 4 << 30,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.store = (store if isinstance(store, Dataset) else open_store(store, storage_options)).of_split(
            split
        )
        self.classes = self.store.classes
        self.batch_size = whole_number("batch_size", batch_size, 1)
        if size is None and crop is not None:
            raise UsageError(f"crop={crop!r} needs a size")
        sides = self.store.size(0) if size is None else _sides(size)
        framing = Framing(sides, crop, bool(flip), scale, ratio, resize and whole_number("resize", resize, 1))
        names = (fields,) if isinstance(fields, str) else tuple(fields)
        rest = [name for name in names if name not in (IMAGE, CROP)]
        others = Choice(self.store, rest, missing or {}) if rest or not names or missing else None
        affine, blanks = normalisation(normalize), blank_masks(self.store, others, framing)
        self._filler = Filler(names, others, framing, size is None, not channels_last, affine, blanks)
        self._shuffle, self._drop_last = bool(shuffle) or weights is not None, bool(drop_last)
        self._seed, self._weights = whole_number("seed", seed, 0), _weights(weights, self.store)
        self._window = None if window is None else whole_number("window", window, 1)
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self._prefetch = whole_number("prefetch", prefetch, 0)
        self._rank = given_rank(rank, world_size)
        self._cache_bytes = whole_number("cache_bytes", cache_bytes, 0)
        self._cache_dir = cache_folder(self, self.store, cache_dir)
        self._epoch = self._done = 0
        self._resuming = self._finished = False

    def __repr__(self) -> str:
        return f"BatchLoader({str(self.store.files)!r}, {self.batch_size})"

    def __len__(self) -> int:
        """The batches of a whole epoch, which are as many on every rank."""
        return len(self._schedule())

    def set_epoch(self, epoch: int) -> None:
        """A loaded state stays in force only if it is of this epoch."""
        if not (self._resuming and epoch == self._epoch):
            self._epoch, self._done, self._resuming = whole_number("epoch", epoch, 0), 0, False
        self._finished = False

    @property
    def sampler(self) -> Self:
        """Lightning, and loops written for a DataLoader, call `sampler.set_epoch`."""
        return self

    def state_dict(self) -> dict[str, Any]:
        """How far the epoch has come. It holds no rank, so any rank's serves all, and any number of them."""
        return {**self._identity(), "epoch": self._epoch, "batches": self._done}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Make the next pass go on from where `state_dict` was called."""
        for key, value in self._identity().items():
            if state.get(key) != value:
                advice = "; batch_size × world_size must stay the same" if key == "global_batch_size" else ""
                raise UsageError(f"the state was saved with {key} {state.get(key)!r}, not {value!r}{advice}")
        self._epoch, self._done, self._resuming, self._finished = (
            state["epoch"],
            state["batches"],
            True,
            False,
        )

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        if self._finished and (self._shuffle or self._filler.framing.is_random):
            warnings.warn(
                f"epoch {self._epoch} is repeated, with the same order and crops; call set_epoch",
                stacklevel=2,
            )
        first, self._resuming = self._done if self._resuming else 0, False
        self._done = first
        for batch in self._pipeline(first).run(self._threads or cores_of_rank(), self._prefetch):
            self._done += 1
            yield self._delivered(batch)
        self._finished = True

    def _allocate(self, shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
        return np.empty(shape, dtype)

    def _delivered(self, batch: tuple[Any, ...]) -> tuple[Any, ...]:
        return batch

    def _schedule(self) -> Schedule:
        size = self.batch_size * (self._rank or current_rank())[1]
        return Schedule(
            self.store.shard_starts,
            size,
            self._shuffle,
            self._seed,
            self._drop_last,
            self._window,
            self._weights,
        )

    def _identity(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "store": self.store.fingerprint,
            "global_batch_size": self._schedule().global_batch,
            "shuffle": self._shuffle,
            "seed": self._seed,
            "window": self._window,
            "weights": None if self._weights is None else digest(self._weights.tobytes()),
        }

    def _pipeline(self, first: int) -> Pipeline:
        schedule, epoch, (rank, world_size) = self._schedule(), self._epoch, self._rank or current_rank()
        order, size = schedule.order(epoch), schedule.global_batch
        slots = [schedule.slots(step, rank, world_size) for step in range(first, len(schedule))]
        batches = [order[step * size :][own] for step, own in enumerate(slots, first)]
        stored = self._filler.others.stored if self._filler.others else []
        folder = self._cache_dir and self._cache_dir / f"rank-{rank}"
        store = CachedStore(self.store, folder, self._cache_bytes, stored)
        downloads = None
        if folder:
            extra = field_bytes(self.store, stored)
            sizes = [size + extra for size in self.store.shard_sizes]
            in_windows = bool(self._window) or not self._shuffle
            downloads = Downloads(store, batches, sizes, self._cache_bytes, in_windows)
            if not downloads.serves_all and not epoch and not rank:
                warnings.warn(
                    f"{self.store.files} does not fit in cache_bytes, so the other samples cost a request "
                    "each. "
                    "window=32 shuffles 32 shards at a time, and downloads each whole.",
                    stacklevel=3,
                )
        return Pipeline(
            store,
            self._filler,
            batches,
            lambda n: schedule.draws(epoch, first + n, slots[n]),
            self._allocate,
            downloads,
        )


def _sides(size: int | Sequence[int]) -> tuple[int, int]:
    pair = size if isinstance(size, tuple | list) and len(size) == 2 else (size, size)
    return whole_number("size", pair[0], 1), whole_number("size", pair[1], 1)


def _weights(given: ArrayLike | str | None, store: Dataset) -> NDArray[np.float64] | None:
    """With "balanced", every class is drawn as often, and an image with no label never."""
    if given is None:
        return None
    if isinstance(given, str):
        _, classes, counts = np.unique(store.labels, return_inverse=True, return_counts=True)
        weights = (store.labels >= 0) / counts[classes] * (given == "balanced")
    else:
        weights = np.array(given, np.float64)
    if weights.shape != (len(store),) or not (
        np.isfinite(weights).all() and weights.min() >= 0 < weights.max()
    ):
        raise UsageError(
            f"weights must be 'balanced', for a store with labels, or a number from 0 for each of its "
            f"{len(store):,} samples, not all 0"
        )
    return np.asarray(weights)
