"""Choose one scale for a dataset's 16-bit and float images, from a sample of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from qmfdist.cluster.client import Cluster
from qmfdist.cluster.sandbox import Crash, Sandbox, borrow, time_limit
from qmfdist.jobs.images import Images
from qmfdist.jobs.sampling import pick, sample_indices, tasks
from qmfdist.sources import BadImage, Geometry, Item
from qmfdist.sources.pixels.deep import may_be_deep
from qmfdist.sources.pixels.ranges import Extent, choose_range, extent

_NAMES_LOOKED_AT = 2048
_FILES_FIRST_READ, _FILES_READ = 64, 256
_BYTES_PER_TIMEOUT = 4e6
_NEVER_DEEP = (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".webp", ".gif", ".bmp", ".dib", ".avif", ".qmf")


def with_range(cluster: Cluster, images: Images, items: Sequence[Item]) -> Geometry:
    """The images' geometry, with a range if it has none and a sample of the items holds deep images."""
    if images.geometry.range is not None:
        return images.geometry
    indices = sample_indices(len(items), _NAMES_LOOKED_AT)
    named = dict(zip(sorted(indices), pick(items, indices), strict=True))
    suspects = [index for index in indices if not named[index].name.lower().endswith(_NEVER_DEEP)]

    def measure(chosen: Sequence[int]) -> list[Extent]:
        batches = tasks([named[index] for index in sorted(chosen)])
        found = cluster.map(partial(_extents, images), batches) if chosen else ()
        return [each for batch in found for each in batch]

    extents = measure(suspects[:_FILES_FIRST_READ])
    if extents:
        extents += measure(suspects[_FILES_FIRST_READ:_FILES_READ])
    return replace(images.geometry, range=choose_range(extents))


def _extents(images: Images, items: Sequence[Item]) -> list[Extent]:
    """On a worker. A bad file is passed over: the job that follows will name it."""
    found = []
    for data in images.source.read(items):
        if isinstance(data, bytes) and may_be_deep(data):
            with borrow() as sandbox:
                found.append(_guarded_extent(sandbox, images, data))
    return [each for each in found if each]


def _guarded_extent(sandbox: Sandbox, images: Images, data: bytes) -> Extent | None:
    """One crash may be no fault of the image, so it gets another try."""
    seconds = images.timeout * (1 + len(data) / _BYTES_PER_TIMEOUT)
    for _ in range(2):
        try:
            return sandbox.call(_timed_extent, data, images.geometry.pixel_limit, seconds)
        except Crash as crash:
            if crash.timed_out:
                break
    return None


def _timed_extent(data: bytes, limit: int, seconds: float) -> Extent | None:
    """In the sandbox."""
    with suppress(BadImage, MemoryError), time_limit(seconds):
        return extent(data, limit)
    return None
