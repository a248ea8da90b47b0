"""Checks of the keywords that the loaders share."""

import numpy as np

from qmfdist.errors import UsageError


def whole_number(name: str, value: object, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise UsageError(f"{name} must be a whole number from {least}, not {value!r}")
    return int(value)


def given_rank(rank: int | None, world_size: int | None) -> tuple[int, int] | None:
    if rank is None and world_size is None:
        return None
    if rank is None or world_size is None or rank not in range(world_size):
        raise UsageError(
            f"give rank and world_size together, with 0 <= rank < world_size, not {rank} of {world_size}"
        )
    return rank, world_size
