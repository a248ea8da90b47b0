"""A store read as a stream of whole shards: shuffled, split among ranks and workers, and resumable."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from traceback import walk_stack
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset, get_worker_info

from qmfdist.errors import UsageError
from qmfdist.loading.cache import CachedStore, cache_folder, field_bytes
from qmfdist.loading.checks import given_rank, whole_number
from qmfdist.loading.fields import PAIR
from qmfdist.loading.ranks import current_rank, has_process_group
from qmfdist.torch.order import Order, Window
from qmfdist.torch.pairs import JointTransform, Pair, Pairs, Store, Transform
from qmfdist.torch.progress import Board, Cursor

STATE_VERSION = 1
_DOWNLOADS = 4


class StreamingDataset(Pairs, IterableDataset[Pair]):
    """`(image, label)` pairs, or tuples of the `fields`, for this rank.

    Call `set_epoch` before each epoch.
    With `shuffle=False` the ranks together give every sample exactly once. With `pad`, which follows
    `shuffle` unless given, they all give as many. Half of `cache_bytes` holds the shards being mixed, and
    half those read ahead. With the DataLoader's `batch_size`, batches do not depend on its `num_workers`.
    """

    def __init__(
        self,
        store: Store,
        transform: Transform = None,
        target_transform: Transform = None,
        *,
        shuffle: bool = True,
        pad: bool | None = None,
        seed: int = 0,
        batch_size: int | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        cache_bytes: int = 4 << 30,
        rank: int | None = None,
        world_size: int | None = None,
        split: str | None = None,
        fields: Sequence[str] = PAIR,
        missing: Mapping[str, Any] | None = None,
        joint_transform: JointTransform = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            store,
            transform,
            target_transform,
            split=split,
            fields=fields,
            missing=missing,
            joint_transform=joint_transform,
            storage_options=storage_options,
        )
        self._given_rank = given_rank(rank, world_size)
        least = 2 * (max(self.store.shard_sizes, default=1) + field_bytes(self.store, self._choice.stored))
        if cache_bytes < least:
            more = " with the chosen fields" if self._choice.stored else ""
            raise UsageError(f"cache_bytes must hold two shards of this store{more}: {least:,} or more")
        self._shuffle, self._pad = bool(shuffle), bool(shuffle if pad is None else pad)
        self._seed = whole_number("seed", seed, 0)
        self._batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
        self._cache_bytes, self._window = int(cache_bytes), int(cache_bytes) // least
        self._cache_dir = cache_folder(self, self.store, cache_dir)
        self._board = Board()
        self._is_prepared = False
        self._cursor: Cursor | None = None
        self._loaded: Cursor | None = None  # in a worker: its own state, for its next pass

    def set_epoch(self, epoch: int) -> None:
        if _under_accelerate():  # which sets its own count before each pass
            self._is_prepared = True
            if self._board.is_resuming and epoch != self._board.origin.epoch:
                warnings.warn(
                    f"the loaded state of epoch {self._board.origin.epoch} is dropped, since Accelerate "
                    f"begins epoch {epoch}; call set_epoch on the prepared DataLoader",
                    stacklevel=1,
                )
        self._board.set_epoch(whole_number("epoch", epoch, 0))
        self._cursor = None

    def __len__(self) -> int:
        """This rank's samples in a whole epoch."""
        return len(self._order().stretch(len(self.store), self._rank()[0]))

    def __iter__(self) -> Iterator[Pair]:
        # Not a generator: the state must be that of the new pass before its first sample is asked for.
        worker, workers = _worker()
        cursor = self._board.take(worker, workers)
        self._cursor, self._loaded = self._loaded or cursor, None
        return self._pairs(self._cursor, worker, max(workers, 1))

    def state_dict(self, samples: int | None = None) -> dict[str, Any]:
        """Where the epoch stands. It holds no rank, so one rank's state serves all.

        A plain DataLoader's workers run ahead of the loop, so with them pass `samples`: how many this
        rank's loop has taken since it began. StatefulDataLoader asks each worker, and needs no such help.
        """
        workers = _worker()[1]
        if self._is_prepared and self._rank()[1] > 1:
            raise UsageError(
                "Accelerate splits a prepared DataLoader itself, so this dataset cannot tell where a rank "
                "stands; resume with accelerator.skip_first_batches, or do not prepare the DataLoader"
            )
        cursor = self._loaded or self._cursor or self._board.origin
        if not workers:
            cursor = self._position(cursor, samples)
        return {"version": STATE_VERSION, **self._settings(), "workers": workers, **asdict(cursor)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Make the next pass go on from where `state_dict` was called."""
        workers = _worker()[1]
        expected = {"version": STATE_VERSION, **self._settings(), "workers": workers}
        if not workers:  # the main process's state is a plain count of samples
            del expected["batch_size"]
        for key, value in expected.items():
            if state.get(key) != value:
                what = "window (set by cache_bytes)" if key == "window" else key
                raise UsageError(f"the state was saved with {what} {state.get(key)!r}, not {value!r}")
        cursor = Cursor(state["epoch"], state["start"], state["yielded"])
        if workers:
            self._loaded = cursor
        else:
            self._board.resume(cursor)
            self._cursor = None

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker has no process group to ask.
        known = self._rank() if has_process_group() else self._given_rank
        return vars(self) | {"_given_rank": known}

    def _position(self, own: Cursor, samples: int | None) -> Cursor:
        if samples is None:
            if self._board.workers:
                raise UsageError(
                    "with DataLoader workers, call state_dict(samples=N) or use StatefulDataLoader"
                )
            return Cursor(own.epoch, own.start + own.yielded)
        origin = self._board.origin
        start = origin.start + whole_number("samples", samples, 0)
        if (
            self._board.workers > 1
            and start < len(self)
            and (not self._batch_size or samples % self._batch_size)
        ):
            raise UsageError(
                "state_dict(samples=) counts whole batches: give the dataset the DataLoader's batch_size"
            )
        return Cursor(origin.epoch, start)

    def _settings(self) -> dict[str, Any]:
        return {"store": self.store.fingerprint, **asdict(self._order()), "batch_size": self._batch_size}

    def _rank(self) -> tuple[int, int]:
        if not _under_accelerate():
            return self._given_rank or current_rank()
        if self._given_rank and self._given_rank[1] > 1:
            raise UsageError(
                "Accelerate splits a prepared DataLoader among the ranks itself, so with rank and world_size "
                "each would lose samples; leave those out, or do not prepare the DataLoader"
            )
        return 0, 1

    def _order(self) -> Order:
        window = min(self._window, self.store.totals.shards)
        return Order(self._shuffle, self._pad, self._seed, window, self._rank()[1])

    def _pairs(self, cursor: Cursor, worker: int, workers: int) -> Iterator[Pair]:
        rank, run = self._rank()[0], self._batch_size or 1
        folder = self._cache_dir and self._cache_dir / f"rank-{rank}"
        store = CachedStore(self.store, folder, self._cache_bytes, self._choice.stored)
        windows = self._order().windows(self.store.shard_starts, cursor.epoch, rank)
        runs, rest = divmod(cursor.yielded, run)
        first = cursor.start + (runs * workers + worker) * run + rest
        pool = ThreadPoolExecutor(_DOWNLOADS, "qmfdist-cache")

        def fetch(window: Window, beside: list[int]) -> list[Future[None]]:
            # Each worker starts elsewhere in the window, so they download side by side.
            shards = np.roll(window.shards, -len(window.shards) * worker // workers).tolist()
            return [pool.submit(store.fetch, shard, window.shards + beside) for shard in shards]

        try:
            end, coming = 0, None
            for window, following in zip(windows, [*windows[1:], None], strict=False):
                start, end = end, end + len(window)
                positions = np.arange(max(start, first), end)
                positions = positions[(positions - cursor.start) // run % workers == worker]
                downloads, coming = coming, None
                if not len(positions):
                    continue
                for download in downloads or fetch(window, []):
                    download.result()
                for number, index in enumerate(window.indices()[positions - start]):
                    # By now slower workers have left the window before this one, which the next evicts.
                    if following and number == len(positions) // 8:
                        coming = fetch(following, window.shards)
                    pair = self._pair(store.sample(index), int(index))
                    cursor.yielded += 1
                    yield pair
        finally:
            pool.shutdown(cancel_futures=True)


def _under_accelerate() -> bool:
    """Whether a DataLoader that Accelerate has prepared is asking. A forked worker has its parent's stack."""
    return any(frame.f_globals.get("__name__") == "accelerate.data_loader" for frame, _ in walk_stack(None))


def _worker() -> tuple[int, int]:
    """This DataLoader worker's number and their count; (0, 0) in the main process."""
    info = get_worker_info()
    return (info.id, info.num_workers) if info else (0, 0)
