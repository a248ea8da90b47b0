"""Hide the latency of storage by keeping several requests in flight."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

REQUESTS = 32
_BYTES = 64 << 20


def ahead(
    function: Callable[[T], R],
    values: Iterable[T],
    *,
    threads: int = REQUESTS,
    size: Callable[[T], int] = lambda _: 0,
) -> Iterator[R]:
    """`map` on threads, in order. It runs at most `threads` values and about 64 MB ahead of its consumer."""
    pool = ThreadPoolExecutor(threads, "qmfdist-read")
    pending: deque[tuple[Future[R], int]] = deque()
    held = 0
    try:
        for value in values:
            pending.append((pool.submit(function, value), size(value)))
            held += pending[-1][1]
            while len(pending) > threads or (held > _BYTES and len(pending) > 1):
                held -= pending[0][1]
                yield pending.popleft()[0].result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
