"""How far an epoch has come, and how a DataLoader's workers learn where to start."""

from dataclasses import dataclass

import torch

_EPOCH, _EPOCH_WAS_SET, _RESUMED_EPOCH, _START, _WORKERS, _PENDING = range(6)
_MOST_WORKERS = 1024


@dataclass
class Cursor:
    """Workers deal out a rank's samples from `start` on. This one has given `yielded` of its own."""

    epoch: int
    start: int = 0
    yielded: int = 0


class Board:
    """What the main process tells its workers. It is in shared memory, so it reaches persistent ones too."""

    def __init__(self) -> None:
        self._cells = torch.zeros(_PENDING + _MOST_WORKERS, dtype=torch.int64).share_memory_()  # type: ignore[no-untyped-call]

    def __setstate__(self, state: dict[str, torch.Tensor]) -> None:
        self._cells = state["_cells"].share_memory_()  # type: ignore[no-untyped-call]  # a plain copy is not shared

    @property
    def epoch(self) -> int:
        return int(self._cells[_EPOCH])

    @property
    def workers(self) -> int:
        """How many workers ran the latest pass over this epoch: 0 for the main process."""
        return int(self._cells[_WORKERS])

    @property
    def origin(self) -> Cursor:
        """Where the latest pass began, or where the next will after `resume` or `set_epoch`."""
        return Cursor(int(self._cells[_RESUMED_EPOCH]), int(self._cells[_START]))

    @property
    def is_resuming(self) -> bool:
        return bool(self._cells[_PENDING])

    def set_epoch(self, epoch: int) -> None:
        """A loaded checkpoint stays in force only if it is of this epoch."""
        if epoch != self.origin.epoch or not self.is_resuming:
            self._begin(Cursor(epoch), pending=False)
        self._cells[_EPOCH], self._cells[_EPOCH_WAS_SET] = epoch, 1

    def resume(self, cursor: Cursor) -> None:
        """Make the next pass, and only that one, start at the cursor."""
        self._begin(cursor, pending=True)
        # StatefulDataLoader loads a finished epoch's state after the loop has set the following epoch.
        if not self._cells[_EPOCH_WAS_SET]:
            self._cells[_EPOCH] = cursor.epoch

    def take(self, worker: int, workers: int) -> Cursor:
        """Where this worker starts the pass that is beginning."""
        pending = self._cells[_PENDING:]
        cursor = self.origin if pending[worker] else Cursor(self.epoch)
        pending[worker], pending[max(workers, 1) :] = 0, 0
        if worker == 0:
            self._cells[_RESUMED_EPOCH], self._cells[_START] = cursor.epoch, cursor.start
            self._cells[_WORKERS] = workers
        return cursor

    def _begin(self, cursor: Cursor, pending: bool) -> None:
        self._cells[_RESUMED_EPOCH], self._cells[_START], self._cells[_WORKERS] = (
            cursor.epoch,
            cursor.start,
            0,
        )
        self._cells[_PENDING:] = pending
