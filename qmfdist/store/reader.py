"""Reads a store. Every sample is checked against its checksum on its way out."""

import copy
import json
import operator
import os
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, SupportsIndex, overload

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs import decode
from qmfdist.codecs.base import Pixels, check_buffer
from qmfdist.cores import cores_of_rank
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.storage.ahead import ahead
from qmfdist.store import layout
from qmfdist.store.attachments import Attachments
from qmfdist.store.blocks import Block, unpack_block
from qmfdist.store.columns import read_column
from qmfdist.store.files import Files
from qmfdist.store.numbers import Numbers
from qmfdist.store.record import Record, Totals, digest, read_model, read_record
from qmfdist.store.sample import Fields, Sample, is_source_file, load_exact
from qmfdist.store.shard import NO_LABEL, Skip, Table, encode_name, name_hashes
from qmfdist.store.values import Value

_CACHED_SAMPLES = 2_000_000
"""The tables of about this many samples stay in memory: 44 bytes and a name for each."""
_CACHED_BLOCKS = 32
_REMOTE_THREADS = 16


def open_store(
    store: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None = None,
    *,
    split: str | None = None,
) -> "Dataset":
    """Open a finished store, from a path or an fsspec URL: all of it, or one split."""
    files = Files(store, storage_options)
    return Dataset(files, read_record(files)).of_split(split)


open = open_store  # its public name is `qmfdist.open`


def finished_totals(files: Files, record: Record) -> Totals:
    if record.totals is None:
        raise QmfdistError(
            f"{files} is unfinished: its job is still running, or was stopped; "
            "run the same compress command again to resume it"
        )
    return record.totals


class Dataset:
    """The samples of a store, in order. It can be pickled, forked, and read from several threads."""

    def __init__(self, files: Files, record: Record) -> None:
        self.files, self.record = files, record
        self.totals = finished_totals(files, record)
        self.split: str | None = None
        self.splits = {name: self.totals.splits[name] for name in record.splits if name in self.totals.splits}
        """The images of each split, in the whole store."""
        self.field_names = [name for name in sorted(self.totals.fields) if "/" not in name]
        self.model = read_model(files, record)
        self._shards = read_column(files, record, "shard_index")
        self.shard_starts: list[int] = [0, *np.cumsum(self._shards[:, 0]).tolist()]
        """The index of each shard's first sample, and then the number of samples."""
        self._stored_starts = self.shard_starts
        self._chosen: NDArray[np.intp] | None = None  # a split's samples, by their index in the whole store
        self._geometry = record.geometry if "exact" in self.totals.remarks else None
        self._blocks: dict[tuple[int, Block], list[Value]] = {}
        self._tables: dict[int, Table] = {}
        self._most_tables = max(_CACHED_SAMPLES // int(self._shards[:, 0].max(initial=1)), 2)

    def __getstate__(self) -> dict[str, Any]:
        cached = ("labels", "_by_name", "attachments")
        return {key: value for key, value in vars(self).items() if key not in cached} | {
            "_tables": {},
            "_blocks": {},
        }

    def __repr__(self) -> str:
        split = "" if self.split is None else f", split {self.split}"
        return f"<qmfdist store {self.files}{split}: {len(self):,} images, {self.record.settings.codec}>"

    def __len__(self) -> int:
        return self.shard_starts[-1]

    @overload
    def __getitem__(self, index: SupportsIndex | str) -> Sample: ...
    @overload
    def __getitem__(self, index: slice) -> list[Sample]: ...
    def __getitem__(self, index: SupportsIndex | str | slice) -> Sample | list[Sample]:
        """The sample at an index, the one with a name, or a list of those in a slice."""
        if isinstance(index, slice):
            indices = range(len(self))[index]
            if self.files.local:
                return [self[each] for each in indices]
            return list(ahead(lambda each: self[each], indices, threads=_REMOTE_THREADS))
        shard, position = self.locate(self.index(index) if isinstance(index, str) else index)
        table = self.table(shard)
        return self._sample(table, position, self._read(shard, *table.span(position)))

    def __iter__(self) -> Iterator[Sample]:
        for shard in np.flatnonzero(np.diff(self.shard_starts)).tolist():
            yield from self.read_shard(shard)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._find(name) is not None

    def of_split(self, split: str | None) -> "Dataset":
        """The samples of one split, indexed from 0, with the whole store's classes. None changes nothing."""
        if split in (None, self.split):
            return self
        if split not in self.splits:
            choices = f"its splits are {', '.join(self.splits)}" if self.splits else "it has none"
            raise UsageError(f"{self.files} has no split {split!r}; {choices}")
        part = copy.copy(self)
        part.split = split
        part._chosen = np.flatnonzero(
            read_column(self.files, self.record, "split") == self.record.splits.index(split)
        )
        part.shard_starts = part._chosen.searchsorted(self._stored_starts).tolist()
        return part

    @cached_property
    def classes(self) -> Sequence[str]:
        """Class names by label. All splits share them."""
        if self.record.classes or not self.totals.classes_used:
            return self.record.classes
        return Numbers(int(read_column(self.files, self.record, "label").max()) + 1)

    @cached_property
    def attachments(self) -> Mapping[str, bytes]:
        """The files of the source that belong to no sample."""
        return Attachments(self.files, self.record)

    def encoded(self, index: SupportsIndex) -> bytes:
        """A sample's bitstream."""
        return self[index].encoded

    def decode(self, data: bytes, out: Pixels | None = None) -> Pixels:
        """Decode one of this store's bitstreams, with its fitted model if it has one."""
        if self._geometry is None or not is_source_file(data):
            return decode(data, out, self.model)
        pixels = load_exact(data, self._geometry)
        if out is not None:
            check_buffer(out, pixels.shape)[...] = pixels
        return pixels if out is None else out

    def decode_batch(
        self, indices: Iterable[SupportsIndex], out: Pixels | None = None, threads: int | None = None
    ) -> Pixels:
        """Decode images of one size into an N×H×W×3 array, on one thread a core unless told."""
        wanted = [operator.index(index) for index in indices]
        if not wanted:
            return np.empty((0, 0, 0, 3), np.uint8) if out is None else check_buffer(out, (0, *out.shape[1:]))
        size = self.size(wanted[0])
        shape = (len(wanted), *size, 3)
        batch = np.empty(shape, np.uint8) if out is None else check_buffer(out, shape)
        work = enumerate(wanted)  # the threads share it

        def fill(_: int) -> None:
            for slot, index in work:
                if (found := self.size(index)) != size:
                    raise UsageError(
                        f"a batch needs images of one size, but image {wanted[0]} is {size[1]}×{size[0]} and "
                        f"image {index} is {found[1]}×{found[0]}; compress with --resize and --crop"
                    )
                self.decode(self.encoded(index), batch[slot])

        if threads is None:
            threads = cores_of_rank() if self.files.local else _REMOTE_THREADS
        if threads < 1:
            raise UsageError(f"threads must be 1 or more, not {threads}")
        with ThreadPoolExecutor(threads) as pool:
            helpers = pool.map(fill, range(min(threads, len(wanted)) - 1))
            fill(0)
            list(helpers)
        return batch

    def size(self, index: SupportsIndex) -> tuple[int, int]:
        """A sample's height and width."""
        shard, position = self.locate(index)
        numbers = self.table(shard).numbers
        return numbers["height"].item(position), numbers["width"].item(position)

    def name(self, index: SupportsIndex) -> str:
        shard, position = self.locate(index)
        return self.table(shard).name(position)

    def fields(self, index: SupportsIndex) -> Fields:
        """A sample's fields, without fetching its image."""
        shard, position = self.locate(index)
        return self._fields(self.table(shard), position)

    def index(self, name: str) -> int:
        """The index of the sample with this name. The first call loads 16 bytes for each image."""
        if (index := self._find(name)) is None:
            raise KeyError(name)
        return index

    @cached_property
    def labels(self) -> NDArray[np.int32]:
        """Every sample's label, with -1 for none."""
        return self.column("label")

    def column(self, name: str) -> NDArray[Any]:
        """A figure of every sample: its `label`, `height`, `width` or `bytes`."""
        if name not in layout.PER_IMAGE:
            raise UsageError(f"there is no column {name!r}; choose from {', '.join(layout.PER_IMAGE)}")
        values = read_column(self.files, self.record, name)
        return values if self._chosen is None else values[self._chosen]

    def skipped(self) -> list[Skip]:
        """The images that were left out, each with its cause."""
        latest = {skip.name: skip for _, skip in read_skips(self.files, self.record)}
        return [skip for skip in latest.values() if skip.cause is not None]

    @property
    def fingerprint(self) -> str:
        """A digest that changes with any of the store's content, and with the split."""
        return digest(self.record.to_bytes() + encode_name(self.split or ""))

    @property
    def shard_sizes(self) -> list[int]:
        """The bytes of each shard."""
        return [int(size) for size in self._shards[:, 1]]

    def shard_bytes(self, shard: int) -> bytes:
        """A whole shard as it is stored, in one request. `read_shard` checks and unpacks it."""
        return self._read(shard, 0, self._shards.item(shard, 1))

    def read_shard(self, shard: int, raw: bytes | None = None) -> Sequence[Sample]:
        """The samples of one shard, from the store or from its `shard_bytes`."""
        raw = self.shard_bytes(shard) if raw is None else raw
        table = self._parse(shard, raw)
        positions = (i for i, split in enumerate(table.splits) if self.split in (None, split))
        return [self._sample(table, i, raw[slice(*table.span(i))]) for i in positions]

    def locate(self, index: SupportsIndex) -> tuple[int, int]:
        """A sample's shard, and its position there."""
        index = operator.index(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"index {index} is outside a store of {len(self):,} images")
        index = index % len(self) if self._chosen is None else self._chosen.item(index)
        shard = bisect_right(self._stored_starts, index) - 1
        return shard, index - self._stored_starts[shard]

    def table(self, shard: int) -> Table:
        if (table := self._tables.get(shard)) is None:
            _, size, tail, _ = self._shards[shard].tolist()
            table = self._parse(shard, self._read(shard, size - tail, size))
            _keep(self._tables, shard, table, self._most_tables)
        return table

    def _parse(self, shard: int, data: bytes) -> Table:
        job = self.record.part_of(shard).job
        return parse_table(self.files, shard, data, job, self._shards[shard].tolist())

    def _read(self, shard: int, start: int, end: int) -> bytes:
        key = layout.shard_key(shard)
        data = self.files.read(key, start, end)
        if data is None or len(data) != end - start:
            raise self.files.damaged(key, "is missing" if data is None else "is cut short")
        return data

    def _sample(self, table: Table, position: int, data: bytes) -> Sample:
        name, label = table.name(position), table.label(position)
        if not table.vouches_for(position, data):
            index = self._stored_starts[table.number] + position
            raise self.files.damaged(f"sample {index} ({name})", "fails its checksum")
        if not table.extras:
            return Sample(name, None if label == NO_LABEL else label, data, self.model)
        more = table.splits[position], self._fields(table, position), table.exact[position], self._geometry
        return Sample(name, None if label == NO_LABEL else label, data, self.model, *more)

    def _fields(self, table: Table, position: int) -> Fields:
        names = tuple(field for field in table.directory.blocks if table.directory.has(field, position))
        return Fields(names, partial(self._value, table.number, position))

    def _read_block(self, shard: int, name: str, block: Block) -> bytes:
        return self.files.read(layout.blob_key(layout.fields_array(shard)), block.start, block.end) or b""

    def _value(self, shard: int, position: int, name: str) -> Value:
        table = self.table(shard)
        block, place = table.directory.find(name, position)
        if (values := self._blocks.get((shard, block))) is None:
            data = self._read_block(shard, name, block)
            if zlib.crc32(data) != block.crc:
                raise self.files.damaged(f"the field {name} of {table.name(position)}", "fails its checksum")
            values = unpack_block(data)
            if len(values) > 1:
                _keep(self._blocks, (shard, block), values, _CACHED_BLOCKS)
        return values[place]

    @cached_property
    def _by_name(self) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
        hashes = self.column("name_hash")
        order = np.argsort(hashes, kind="stable")
        return hashes[order], order

    def _find(self, name: str) -> int | None:
        (hashes, order), (wanted,) = self._by_name, name_hashes([name])
        matches = order[hashes.searchsorted(wanted) : hashes.searchsorted(wanted, "right")]
        return next((index for index in matches.tolist() if self.name(index) == name), None)


def _keep(cache: dict[Any, Any], key: object, value: object, most: int) -> None:
    """Add to a cache, at the cost of its oldest entry."""
    if len(cache) >= most:
        with suppress(KeyError, RuntimeError, StopIteration):  # another thread got there first
            del cache[next(iter(cache))]
    cache[key] = value


def parse_table(files: Files, shard: int, data: bytes, job: str, index_row: list[int] | None = None) -> Table:
    """The table at the end of the bytes, which must be this job's, and the one that the index names."""
    key = layout.shard_key(shard)
    try:
        table = Table.parse(data)
    except ValueError as error:
        raise files.damaged(key, str(error)) from None
    if (table.job, table.number) != (job, shard) or index_row not in (None, table.index_row):
        raise files.damaged(key, "is not the shard that was written there")
    return table


def read_skips(files: Files, record: Record) -> Iterator[tuple[int, Skip]]:
    """Every note of a skip, with its shard, in the order they were written."""
    for line in read_column(files, record, "skipped").tobytes().splitlines():
        note = json.loads(line)
        yield note.pop("shard"), Skip(**note)
