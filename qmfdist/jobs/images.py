"""On a worker: read images and run a function on each, so that a bad one costs only itself."""

import pickle
import socket
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from qmfdist.cluster.sandbox import Crash, Sandbox, borrow, time_limit
from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError
from qmfdist.sources import BadImage, Geometry, Item, Source, load_image
from qmfdist.storage.filesystem import StorageError, is_url

R = TypeVar("R")

_GROUP_IMAGES, _GROUP_BYTES = 64, 1 << 20
_BYTES_PER_TIMEOUT = 4e6
_GROUPS_AHEAD = 6
_STARTS = 5

_File = tuple[str, bytes | BadImage]


def probe() -> Pixels:
    """A small picture with edges, ramps and texture, the same on every machine."""
    y, x, channel = np.ogrid[:40, :56, :3]
    return np.asarray((x * (channel + 2) + y * 3 + 70 * (x // 13 % 2) + x * y * 7 % 23) % 256, np.uint8)


def unseen(error: StorageError, who: str = "a worker") -> QmfdistError:
    advice = "every worker must reach it under that name, and no file may go while the job runs"
    return QmfdistError(f"{who} cannot see the source: {error}; {advice}")


def isolated(function: Callable[..., R], *arguments: object) -> R:
    """Call a function in a sandbox. No image of the user's is involved, so a crash is the job's failure."""
    with borrow() as sandbox:
        return _insist(sandbox, function, *arguments)


@dataclass(frozen=True)
class Images:
    """How a job gets its pixels. An image has `timeout` seconds, and as many again for each 4 MB."""

    source: Source
    geometry: Geometry
    timeout: float

    @property
    def is_local(self) -> bool:
        return not any(map(is_url, self.source.urls))

    def check(self, item: Item) -> None:
        try:
            self.source.check(item)
        except StorageError as error:
            raise unseen(error, f"a worker on {socket.gethostname()}") from error

    def prepare(self, function: Callable[[Pixels, str], object]) -> None:
        """Load the function now, so that timing `apply` times the images alone."""
        isolated(_Work(cloudpickle.dumps(function), self.geometry, self.timeout).run, [])

    def apply(
        self,
        function: Callable[[Pixels, str], R] | bytes,
        items: Sequence[Item],
        when_read: Callable[[], None] | None = None,
    ) -> Generator[tuple[int, R | BadImage], None, None]:
        """For each item, its file's size, and `function(pixels, name)` or why there is none.

        The function may come pickled. `when_read` is called once, when all files are read and the last few
        still await the function: the moment for the worker's next task to begin reading.
        """
        pickled = function if isinstance(function, bytes) else cloudpickle.dumps(function)
        work: _Work[R] = _Work(pickled, self.geometry, self.timeout)
        groups = _groups(zip((item.name for item in items), self.source.read(items), strict=True))
        lookahead = _GROUPS_AHEAD if when_read else 1
        waiting = deque(islice(groups, lookahead))
        with borrow() as sandbox:
            while waiting:
                if when_read and len(waiting) < lookahead:
                    sandbox.offer()
                    when_read()
                    when_read = None
                group = waiting.popleft()
                try:
                    results = sandbox.call(work.run, group)
                except Crash:
                    results = [work.run_alone(sandbox, file) for file in group]
                for (_, data), result in zip(group, results, strict=True):
                    yield 0 if isinstance(data, BadImage) else len(data), result
                waiting.extend(islice(groups, 1))


@dataclass(frozen=True)
class _Work(Generic[R]):
    function: bytes
    geometry: Geometry
    timeout: float

    def run(self, files: Sequence[_File]) -> list[R | BadImage]:
        """In the sandbox."""
        function = _load(self.function)
        return [
            data if isinstance(data, BadImage) else self._run(function, name, data) for name, data in files
        ]

    def _run(self, function: Callable[[Pixels, str], R], name: str, data: bytes) -> R | BadImage:
        try:
            with time_limit(self._seconds(data)):
                return function(load_image(data, self.geometry), name)
        except BadImage as error:
            return error
        except Exception as error:  # the function works on the probe, so this image is the cause
            return BadImage(
                str(error) if isinstance(error, QmfdistError) else f"{type(error).__name__}: {error}"
            )

    def run_alone(self, sandbox: Sandbox, file: _File) -> R | BadImage:
        """After its group has crashed. One crash may be no fault of the image, so it gets another try."""
        for _ in range(2):
            _insist(sandbox, self.run, [])
            try:
                return sandbox.call(self.run, [file])[0]
            except Crash as crash:
                if crash.timed_out and isinstance(file[1], bytes):
                    return BadImage(f"it took over {self._seconds(file[1]):.0f} s (see --image-timeout)")
                cause = str(crash)
        return BadImage(cause)

    def _seconds(self, data: bytes) -> float:
        return self.timeout * (1 + len(data) / _BYTES_PER_TIMEOUT)


@lru_cache(maxsize=2)
def _load(pickled: bytes) -> Any:
    """The function, with its kernels compiled before any image's time runs."""
    function = pickle.loads(pickled)
    function(probe(), "")
    return function


def _insist(sandbox: Sandbox, function: Callable[..., R], *arguments: object) -> R:
    for _ in range(_STARTS):
        try:
            return sandbox.call(function, *arguments)
        except Crash as crash:
            cause = str(crash)
    raise QmfdistError(f"a worker cannot start the encoder: {cause}")


def _groups(files: Iterable[_File]) -> Iterator[list[_File]]:
    """Small files cross to the sandbox together, since a crossing costs as much as one of them."""
    group: list[_File] = []
    size = 0
    for file in files:
        group.append(file)
        size += len(file[1]) if isinstance(file[1], bytes) else 0
        if len(group) == _GROUP_IMAGES or size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
