"""Walks a folder that is mounted. A large one is shared among the workers, since each file takes a `stat`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from stat import S_ISREG

from qmfdist.sources import names
from qmfdist.sources.containers.spreading import Map, Row, check_depth, packed, spread, unpacked
from qmfdist.storage.filesystem import Location
from qmfdist.storage.scratch import sorted_bytes

_TASK_ROWS = 8000
"""The files that a task should find. The driver walks as many of a folder itself, and so learns its shape."""
_MOST_ROWS = 32_000
_TASKS_AT_ONCE = 16

Identity = tuple[int, int]


def walk(top: Location, prefix: str, depth: int | None, workers: Map | None) -> Iterator[Row]:
    return _Folder(top, "", depth).rows(prefix, workers, _parents(top))


def _identity(folder: Location) -> Identity:
    stat = folder.retry(lambda: os.stat(folder.url))
    return stat.st_dev, stat.st_ino


def _parents(top: Location) -> frozenset[Identity]:
    return frozenset(_identity(Location(str(parent))) for parent in Path(top.url).resolve().parents)


@dataclass(frozen=True)
class _Folder:
    top: Location
    base: str
    """Its path from the top: nothing, or with a slash at the end."""
    depth: int | None

    @cached_property
    def location(self) -> Location:
        return self.top / self.base[:-1] if self.base else self.top

    def rows(self, prefix: str, workers: Map | None, above: frozenset[Identity]) -> Iterator[Row]:
        folder = self.location
        if (own := _identity(folder)) in above:  # a link back to a folder that we are inside
            return
        check_depth(folder, self.base)
        with folder.retry(lambda: os.scandir(os.fsencode(folder.url))) as found:
            keys = sorted_bytes(child.name + b"/" if _is_folder(child) else child.name for child in found)
            first = next(keys, None)
        if first is not None:
            children = map(os.fsdecode, chain([first], keys))
            wanted = (name for name in children if name.startswith(prefix)) if prefix else children
            yield from self._shared(wanted, workers, above | {own})
        elif self.base:
            yield self.base, None

    def _shared(
        self, children: Iterator[str], workers: Map | None, above: frozenset[Identity]
    ) -> Iterator[Row]:
        """Children that each fill a task stay with the driver, which shares out what is in them."""
        seen = size = 0
        for done, name in enumerate(children, 1):
            for row in self._child(name, workers, above):
                seen += 1
                yield row
            if workers and seen >= _TASK_ROWS and (size := _TASK_ROWS * done // seen):
                break
        if not size:
            return
        tasks = iter(lambda: list(islice(children, size)), [])
        for blocks, rest in spread(self.some, tasks, workers, _TASKS_AT_ONCE):
            yield from unpacked(blocks)
            for name in rest:
                yield from self._child(name, workers, above)

    def some(self, children: Sequence[str]) -> tuple[list[bytes], Sequence[str]]:
        """On a worker: the rows of the first children, as many as fit in one answer, and the others."""
        # Another machine numbers its devices in another way.
        path = self.base.split("/")
        inside = {_identity(self.top / "/".join(path[:end])) for end in range(len(path))}
        above = _parents(self.top) | inside
        rows: list[Row] = []
        for done, name in enumerate(children):
            before = len(rows)
            rows += islice(self._child(name, None, above), _MOST_ROWS + 1 - before)
            if len(rows) > _MOST_ROWS:
                return packed(rows[:before]), children[done:]
        return packed(rows), ()

    def _child(self, name: str, workers: Map | None, above: frozenset[Identity]) -> Iterable[Row]:
        path = self.base + name
        if name.endswith("/"):
            if names.is_clutter_folder(name[:-1]):
                return [(path, None)]
            inner = _Folder(self.top, path, self.depth and self.depth - 1)
            return () if self.depth == 1 else inner.rows("", workers, above)
        try:
            stat = os.stat(f"{self.top.url}/{path}")
        except OSError:
            file = self.top / path
            found = None if os.path.islink(file.url) else file.stat()
            return [(path, found and (found.size, found.version))]
        # Reading a pipe would never end.
        return [(path, (stat.st_size, str(stat.st_mtime_ns)))] if S_ISREG(stat.st_mode) else ()


def _is_folder(child: os.DirEntry[bytes]) -> bool:
    try:
        return child.is_dir()
    except OSError:  # links that point at each other
        return False
