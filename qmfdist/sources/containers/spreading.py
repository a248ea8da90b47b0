"""What the walks share: their rows, and the way their tasks reach the workers."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, TypeAlias, TypeVar, cast

from qmfdist.errors import QmfdistError
from qmfdist.storage import scratch
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location

T = TypeVar("T")
R = TypeVar("R")

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""An ordered, lazy `map` that may run its function in other processes. Several threads may call it."""
Row: TypeAlias = tuple[str, tuple[int, str] | None]
"""A file's relative path, with its size and version."""

_DEEPEST = 200


def spread(function: Callable[[T], R], tasks: Iterable[T], workers: Map | None, at_once: int) -> Iterator[R]:
    """`map` on the workers, or else on threads. However many workers there are, few results are held."""

    def run(task: T) -> R:
        (result,) = (workers or map)(function, [task])
        return cast(R, result)

    return ahead(run, tasks, threads=at_once)


def packed(rows: Iterable[Row]) -> list[bytes]:
    return [block for _, block in scratch.pack(rows)]


def unpacked(blocks: Iterable[bytes]) -> Iterator[Row]:
    return chain.from_iterable(map(scratch.unpack, blocks))


def check_depth(folder: Location, base: str) -> None:
    """`base` is the folder's path from the top of the walk."""
    if base.count("/") > _DEEPEST:
        top = folder.url[: len(folder.url) - len(base) + 1] + base.partition("/")[0]
        raise QmfdistError(f"{Location(top)} holds folders that are nested more than {_DEEPEST} deep")
