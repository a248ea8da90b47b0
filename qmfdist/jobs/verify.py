"""Reads every byte of a store, and names what is damaged or missing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

from qmfdist.storage.ahead import ahead
from qmfdist.store import layout
from qmfdist.store.attachments import pack_key, pack_table
from qmfdist.store.columns import read_column, stream_column
from qmfdist.store.files import Files
from qmfdist.store.layout import DamagedError
from qmfdist.store.reader import Dataset, finished_totals, parse_table
from qmfdist.store.record import Record, read_copy, read_model, read_record
from qmfdist.store.writer import fixtures, groups, record_copy, shard_metadata

_THREADS = 8

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Damage:
    """A file that is not as it was written, and the samples that cannot be read because of it."""

    file: str
    problem: str
    shard: int | None = None
    indices: range | list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    """Of the samples at `indices`; empty where the names were lost with the shard's table."""


def record_to_check(files: Files) -> Record:
    """The store's record, or its copy where the root is damaged, so that the rest can still be checked."""
    try:
        return read_record(files)
    except DamagedError:
        if (copy := read_copy(files)) is None or copy.totals is None:
            raise
        return copy


def verify(files: Files, record: Record, run: Map | None = None) -> Iterator[list[Damage]]:
    """What is wrong with the index, and then with each shard. `run` is a cluster's map, or else threads."""
    totals = finished_totals(files, record)
    yield list(_check_index(files, record))
    rows: list[Any] = [None] * totals.shards
    starts: list[Any] = rows
    with suppress(DamagedError):  # it has been reported, and a shard can vouch for itself
        rows = read_column(files, record, "shard_index").tolist()
        starts = list(accumulate((row[0] for row in rows), initial=0))
    shards = (
        (shard, record.part_of(shard).job, rows[shard], starts[shard]) for shard in range(totals.shards)
    )
    yield from (run or partial(ahead, threads=_THREADS))(partial(_check_shard, files), shards)


def _check_index(files: Files, record: Record) -> Iterator[Damage]:
    model = None
    try:
        read_record(files)
    except DamagedError as error:
        yield Damage(error.what, error.problem)
    try:
        model = read_model(files, record)
    except DamagedError as error:
        yield Damage(error.what, error.problem)
    expected = fixtures(model) | groups(record) | record_copy(record)
    for number, row in enumerate(record.attachments):
        expected[layout.metadata_key(layout.pack_array(number))] = layout.blob_metadata(row[1])
        yield from check_pack(files, number, row)
    for name in filter(record.columns.__contains__, layout.COLUMNS):
        expected[layout.metadata_key(name)] = layout.COLUMNS[name].metadata(record.columns[name][0])
        try:
            for _ in stream_column(files, record, name):
                pass
        except DamagedError as error:
            yield Damage(error.what, error.problem)
    for key, data in expected.items():
        yield from _compare(files, key, data)


def check_pack(files: Files, number: int, row: list[int]) -> list[Damage]:
    key = pack_key(number)
    try:
        table = pack_table(files, number, row)
    except DamagedError as error:
        return [Damage(key, error.problem)]
    data = files.read(key) or b""
    if names := [table.name(position) for position in table.damaged_samples(data)]:
        return [Damage(key, f"has attachments that fail their checksums ({', '.join(names[:5])})")]
    return [] if len(data) == row[1] else [Damage(key, f"has {len(data):,} bytes instead of {row[1]:,}")]


def _compare(files: Files, key: str, expected: bytes) -> list[Damage]:
    found = files.read(key)
    return [] if found == expected else [Damage(key, "is missing" if found is None else "is damaged")]


def _check_shard(files: Files, shard: tuple[int, str, list[int] | None, int | None]) -> list[Damage]:
    number, job, row, start = shard
    key = layout.shard_key(number)
    everything = range(start, start + row[0]) if row and start is not None else range(0)
    data = files.read(key)
    if data is None:
        return [Damage(key, "is missing", number, everything)]
    if row and len(data) != row[1]:
        return [Damage(key, f"has {len(data):,} bytes instead of {row[1]:,}", number, everything)]
    try:
        table = parse_table(files, number, data, job, row)
    except DamagedError as error:
        return [Damage(key, error.problem, number, everything)]

    def of_samples(file: str, problem: str, positions: list[int]) -> list[Damage]:
        indices = [everything[position] for position in positions] if everything else []
        return [Damage(file, problem, number, indices, [table.name(position) for position in positions])]

    if positions := table.damaged_samples(data):
        return of_samples(key, "has samples that fail their checksums", positions)
    if size := table.directory.size:
        key = layout.blob_key(layout.fields_array(number))
        blocks = files.read(key)
        positions = table.directory.damaged_samples(blocks or b"", len(table))
        if positions or len(blocks or b"") != size:
            return of_samples(key, "is missing" if blocks is None else "has damaged fields", positions)
    return [damage for file in shard_metadata(table).items() for damage in _compare(files, *file)]


def check_present(dataset: Dataset) -> None:
    """The quick check, from one listing: raise if a shard is missing or has the wrong size."""
    expected = {layout.shard_key(number): size for number, size in enumerate(dataset.shard_sizes)}
    expected |= {pack_key(number): row[1] for number, row in enumerate(dataset.record.attachments)}
    field_bytes = 0
    for key, size in dataset.files.sizes():
        if expected.get(key) == size:
            del expected[key]
        elif (match := layout.parse_key(key)) and match["group"] == layout.FIELDS and match["chunk"]:
            field_bytes += size
    if expected or field_bytes < dataset.totals.field_bytes:
        raise dataset.files.damaged(
            next(iter(expected), "a file of fields"), "is missing, or has the wrong size"
        )
