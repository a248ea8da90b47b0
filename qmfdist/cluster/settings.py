"""Where a job's tasks run."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from qmfdist.errors import UsageError

if TYPE_CHECKING:
    from distributed import Client as Client

WAIT = 120


@dataclass(frozen=True)
class ClusterSettings:
    """The caller's `client`, a `scheduler`'s address, or else local `workers`: by default one a core."""

    workers: int | None = None
    scheduler: str | None = None
    client: "Client | None" = None
    wait: float = WAIT
    """How many seconds the scheduler may take to start, and the cluster may have no worker."""

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise UsageError("give only one of workers, scheduler and client")
        if self.workers is not None and (not isinstance(self.workers, int) or self.workers < 1):
            raise UsageError(f"workers must be 1 or more, not {self.workers!r}")
        if math.isnan(self.wait) or self.wait < 0:
            raise UsageError(f"--wait must be 0 seconds or more, not {self.wait!r}")

    @property
    def is_local(self) -> bool:
        return self.scheduler is None and self.client is None
