"""Which settings to try. The caller measures; nothing here encodes."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from qmfdist.retention.intervals import Change


class Setting(NamedTuple):
    size: int | None
    """The short side, where tuning scales the images."""
    quality: float

    def __str__(self) -> str:
        return f"quality {self.quality:g}" + (f" and size {self.size}" if self.size else "")


def margin(change: Change) -> float:
    """What the search holds against the budget."""
    return change.drop + change.standard_error


def lowest_within(steps: Sequence[float], change_at: Callable[[float], Change], budget: float) -> int:
    """Bisect for the first step whose cost is within the budget; the last step if none is.

    The cost must leave room for one standard error. Without that, the search would stop wherever its
    images were lucky, and half of all confirmations would fail.
    """

    def passes(quality: float) -> bool:
        change = change_at(quality)
        return change.within(budget - change.standard_error)

    return bisect_left(steps, True, hi=len(steps) - 1, key=passes)


def rising(steps: Sequence[float], start: int) -> Iterator[float]:
    """The qualities to confirm, until one holds: the search's own, then in growing strides to the top."""
    stride = max(len(steps) // 25, 1)
    while start < len(steps) - 1:
        yield steps[start]
        start, stride = start + stride, 2 * stride
    yield steps[-1]


def cheapest_first(ladders: Sequence[Sequence[Setting]], key: Callable[[Setting], Any]) -> Iterator[Setting]:
    """Climb all ladders at once, always by the least next rung. The key may learn from the earlier ones."""
    left = [list(ladder) for ladder in ladders]
    while left := [ladder for ladder in left if ladder]:
        yield (left[0] if len(left) == 1 else min(left, key=lambda ladder: key(ladder[0]))).pop(0)
