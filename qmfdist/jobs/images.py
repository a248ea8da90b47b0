"""On a worker: read images and run a function on each, so that a bad one costs only itself."""

import pickle
import socket
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

import cloudpickle
import numpy as np

from qmfdist.cluster.sandbox import Crash, Sandbox, borrow, time_limit
from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError
from qmfdist.sources import BadImage, Geometry, Item, Source, load_image
from qmfdist.sources.containers.samples import Raw
from qmfdist.sources.pixels.loading import prepare
from qmfdist.storage.filesystem import StorageError, is_url

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_GROUP_IMAGES, _GROUP_BYTES = 64, 1 << 20
_BYTES_PER_TIMEOUT = 4e6
_GROUPS_AHEAD = 6
_STARTS = 5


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


class OfSamples(Protocol[R_co]):
    def __call__(self, raw: Raw, geometry: Geometry) -> R_co: ...

    def warm_up(self, pixels: Pixels) -> None:
        """Load whatever takes long, so that it is not charged to an image."""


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

    def prepare(self, function: Callable[..., object], whole: bool = False) -> None:
        """Load the function now, so that timing `apply` times the images alone."""
        isolated(_Work(cloudpickle.dumps(function), self.geometry, self.timeout, whole).run, [])

    def apply(
        self, function: Callable[[Pixels, str], R] | bytes, items: Sequence[Item]
    ) -> Generator[tuple[int, R | BadImage], None, None]:
        """For each item, its file's size, and `function(pixels, name)` or why there is none.

        The function may come pickled.
        """
        pickled = function if isinstance(function, bytes) else cloudpickle.dumps(function)
        raws = (Raw(item.name, data) for item, data in zip(items, self.source.read(items), strict=True))
        return _Work[R](pickled, self.geometry, self.timeout).over(raws, None)

    def apply_whole(
        self, function: OfSamples[R], items: Sequence[Item], when_read: Callable[[], None] | None = None
    ) -> Generator[tuple[int, R | BadImage], None, None]:
        """As `apply`, for a function of the sample's files.

        `when_read` is called once, when all files are read and the last few still await the function: the
        moment for the worker's next task to begin reading.
        """
        work = _Work[R](cloudpickle.dumps(function), self.geometry, self.timeout, whole=True)
        return work.over(self.source.samples(items), when_read)


@dataclass(frozen=True)
class _Work(Generic[R]):
    function: bytes
    geometry: Geometry
    timeout: float
    whole: bool = False

    def over(
        self, raws: Iterable[Raw], when_read: Callable[[], None] | None
    ) -> Generator[tuple[int, R | BadImage], None, None]:
        groups = _groups(raws)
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
                    results = sandbox.call(self.run, group)
                except Crash:
                    results = [self._run_alone(sandbox, raw) for raw in group]
                for raw, result in zip(group, results, strict=True):
                    yield 0 if isinstance(raw.data, BadImage) else len(raw.data), result
                waiting.extend(islice(groups, 1))

    def run(self, raws: Sequence[Raw]) -> list[R | BadImage]:
        """In the sandbox."""
        function = _load(self.function, self.whole)
        prepare(self.geometry)
        return [self._run(function, raw) for raw in raws]

    def _run(self, function: Callable[..., R], raw: Raw) -> R | BadImage:
        if isinstance(raw.data, BadImage):
            return raw.data
        try:
            with time_limit(self._seconds(raw)):
                if self.whole:
                    return function(raw, self.geometry)
                return function(load_image(raw.data, self.geometry), raw.name)
        except BadImage as error:
            return error
        except Exception as error:  # the function works on the probe, so this image is the cause
            return BadImage(
                str(error) if isinstance(error, QmfdistError) else f"{type(error).__name__}: {error}"
            )

    def _run_alone(self, sandbox: Sandbox, raw: Raw) -> R | BadImage:
        """After its group has crashed. One crash may be no fault of the image, so it gets another try."""
        for _ in range(2):
            _insist(sandbox, self.run, [])
            try:
                return sandbox.call(self.run, [raw])[0]
            except Crash as crash:
                if crash.timed_out:
                    return BadImage(f"it took over {self._seconds(raw):.0f} s (see --image-timeout)")
                cause = str(crash)
        return BadImage(cause)

    def _seconds(self, raw: Raw) -> float:
        return self.timeout * (1 + raw.size / _BYTES_PER_TIMEOUT)


@lru_cache(maxsize=2)
def _load(pickled: bytes, whole: bool) -> Any:
    """The function, with its kernels compiled before any image's time runs."""
    function = pickle.loads(pickled)
    if whole:
        function.warm_up(probe())
    else:
        function(probe(), "")
    return function


def _insist(sandbox: Sandbox, function: Callable[..., R], *arguments: object) -> R:
    for _ in range(_STARTS):
        try:
            return sandbox.call(function, *arguments)
        except Crash as crash:
            cause = str(crash)
    raise QmfdistError(f"a worker cannot start the encoder: {cause}")


def _groups(files: Iterable[Raw]) -> Iterator[list[Raw]]:
    """Small files cross to the sandbox together, since a crossing costs as much as one of them."""
    group: list[Raw] = []
    size = 0
    for file in files:
        group.append(file)
        size += file.size
        if len(group) == _GROUP_IMAGES or size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
