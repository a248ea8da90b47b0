"""Reads every byte of a store, and names what is damaged or missing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

from qmfdist.storage.ahead import ahead
from qmfdist.store import layout
from qmfdist.store.columns import read_column, stream_column
from qmfdist.store.files import Files
from qmfdist.store.layout import DamagedError
from qmfdist.store.reader import Dataset, finished_totals, parse_table
from qmfdist.store.record import Record, read_model
from qmfdist.store.writer import fixtures, shard_metadata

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
        model = read_model(files, record)
    except DamagedError as error:
        yield Damage(error.what, error.problem)
    expected = fixtures(model)
    for name, column in layout.COLUMNS.items():
        expected[layout.metadata_key(name)] = column.metadata(record.columns[name][0])
        try:
            for _ in stream_column(files, record, name):
                pass
        except DamagedError as error:
            yield Damage(error.what, error.problem)
    for key, data in expected.items():
        yield from _compare(files, key, data)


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
    if positions := table.damaged_samples(data):
        indices = [everything[position] for position in positions] if everything else []
        names = [table.name(position) for position in positions]
        return [Damage(key, "has samples that fail their checksums", number, indices, names)]
    return _compare(files, *shard_metadata(number, table.shard_size))


def check_present(dataset: Dataset) -> None:
    """The quick check, from one listing: raise if a shard is missing or has the wrong size."""
    expected = {layout.shard_key(number): size for number, size in enumerate(dataset.shard_sizes)}
    for key, size in dataset.files.sizes():
        if expected.get(key) == size:
            del expected[key]
    if expected:
        raise dataset.files.damaged(next(iter(expected)), "is missing, or has the wrong size")
