"""The notice that kernels are being compiled. It imports no numba, so that any process can pass it on."""

import sys
from collections.abc import Callable
from functools import cache

NOTICE = "Compiling the kernels that this command needs. That takes up to a minute, once on each machine."
UNCACHED = (
    "Compiling qmfdist's kernels, which takes about a minute. Every run must, since no folder for their "
    "cache is writable: set NUMBA_CACHE_DIR to one."
)


@cache
def show(notice: str) -> None:
    """On standard error, once in a process."""
    if sys.stderr:
        print(notice, file=sys.stderr, flush=True)


_receiver: Callable[[str], None] = show


def announce(notice: str) -> None:
    _receiver(notice)


def send_to(receiver: Callable[[str], None]) -> None:
    """For a process that works for another, which is the one that the user watches."""
    global _receiver
    _receiver = receiver
