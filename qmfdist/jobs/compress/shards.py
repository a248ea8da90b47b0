"""Cuts a listing into shards, and builds one on a worker."""

import marshal
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from typing import Self

from qmfdist.cluster.client import step_aside
from qmfdist.errors import QmfdistError
from qmfdist.jobs.compress.packing import Packer
from qmfdist.jobs.images import Images
from qmfdist.sources import BadImage, Item
from qmfdist.sources.item import FILE_KINDS, as_item
from qmfdist.store import shard
from qmfdist.store.index import Receipt
from qmfdist.store.shard import NO_LABEL, Entry, Skip
from qmfdist.store.writer import Writer

_MOST_IMAGES = 4096
_MOST_SOURCE_BYTES = 1 << 29
_FEWEST_SHARDS = 16


def default_shard_size(images: int) -> int:
    """It depends on the images alone, never on the workers; a small dataset gets small shards."""
    size = max(min(2 * math.isqrt(images), images // _FEWEST_SHARDS, _MOST_IMAGES), 1)
    return 1 << (size.bit_length() - 1)


def version_of(item: Item) -> int:
    return zlib.crc32(shard.encode_name(f"{item.size} {item.version}{item.extras}"))


@dataclass(frozen=True)
class Batch:
    """One shard's items, compressed, since the driver and the scheduler hold several for each worker."""

    number: int
    packed: bytes
    count: int
    notes: Sequence[Skip] = ()
    """What the shard's table says before its own skips."""

    @classmethod
    def of(cls, number: int, items: Sequence[Item], notes: Sequence[Skip] = ()) -> Self:
        return cls(number, zlib.compress(marshal.dumps(list(map(tuple, items))), 1), len(items), notes)

    @property
    def items(self) -> list[Item]:
        return list(map(as_item, marshal.loads(zlib.decompress(self.packed))))


def cut(items: Iterable[Item], count: int, shard_size: int | None) -> Iterator[list[Item]]:
    """The items of each shard. Unless its size is given, a shard of large files also closes early."""
    size = shard_size or default_shard_size(count)
    group: list[Item] = []
    weight = 0
    for item in items:
        group.append(item)
        weight += item.size
        for _, kind, file in item.parts:
            weight += file[2] if kind in FILE_KINDS else 0
        if len(group) == size or (not shard_size and weight >= _MOST_SOURCE_BYTES):
            yield group
            group, weight = [], 0
    if group:
        yield group


@dataclass
class ShardTask:
    """Reads, encodes and writes a batch. Only the shard's receipt goes back to the driver."""

    images: Images
    packer: Packer
    fingerprint: str
    writer: Writer
    resuming: bool = False
    max_errors: int | None = None
    _checked: bool = False

    def __call__(self, batch: Batch) -> tuple[Receipt, bool]:
        """The receipt, and whether the shard was there already."""
        if self.resuming and (table := self.writer.finished(batch.number)):
            return Receipt.of(table), True
        # The worker's next task starts while this one waits for storage, and sooner if it must wait too.
        aside = cache(step_aside)
        data = self.build(batch, self.writer.job, None if self.images.is_local else aside)
        aside()
        return Receipt.of(self.writer.add(batch.number, data)), False

    def build(self, batch: Batch, job: str, when_read: Callable[[], None] | None = None) -> shard.Packed:
        items = batch.items
        self._check_worker(items)
        entries: list[Entry] = []
        skips: list[Skip] = []
        source_bytes = 0
        with closing(self.images.apply_whole(self.packer, items, when_read)) as results:
            for item, (size, result) in zip(items, results, strict=True):
                if isinstance(result, BadImage):
                    skips.append(Skip(item.name, str(result), version_of(item)))
                    check_errors(len(skips), self.max_errors, skips[-1])
                else:
                    label = NO_LABEL if item.label is None else item.label
                    height, width, data, exact, remarks, values, source_pixels = result
                    entries.append(
                        Entry(
                            item.name,
                            label,
                            version_of(item),
                            height,
                            width,
                            data,
                            item.split,
                            exact,
                            remarks,
                            values,
                            source_pixels,
                        )
                    )
                    source_bytes += size
        return shard.pack(job, batch.number, entries, [*batch.notes, *skips], source_bytes)

    def _check_worker(self, items: Sequence[Item]) -> None:
        """Once on each worker, so also on one that joins late."""
        if not self._checked:
            for item in items[:1]:
                self.images.check(item)
            self.writer.check()
            self.packer.encoder.check(self.fingerprint)
            self._checked = True


def check_errors(count: int, limit: int | None, latest: Skip) -> None:
    if limit is not None and count > limit:
        raise QmfdistError(
            f"stopped, since more images were skipped than --max-errors {limit} allows; "
            f"the latest was {latest.name}: {latest.cause}"
        )
