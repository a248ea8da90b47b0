"""Which of how many training processes this one is."""

import os
import sys


def has_process_group() -> bool:
    """A program that has not imported torch has none."""
    distributed = sys.modules.get("torch.distributed")
    return bool(distributed and distributed.is_available() and distributed.is_initialized())


def current_rank() -> tuple[int, int]:
    """The rank and the world size, from torch.distributed, or else from the launcher's variables."""
    if has_process_group():
        distributed = sys.modules["torch.distributed"]
        return distributed.get_rank(), distributed.get_world_size()
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
