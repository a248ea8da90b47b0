"""Builds a store's arrays and totals from its shards, in order and in constant memory."""

import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmfdist.store import layout
from qmfdist.store.columns import ColumnWriter
from qmfdist.store.files import Files
from qmfdist.store.record import Record, Totals
from qmfdist.store.shard import NO_LABEL, Skip, Table, name_hashes
from qmfdist.store.writer import Writer, publish


@dataclass(frozen=True)
class Receipt:
    """What the index needs of a shard. It is small, since the driver may hold thousands."""

    number: int
    index_row: list[int]
    source_bytes: int
    skips: list[Skip]
    packed: dict[str, bytes]
    splits: list[tuple[str | None, int]]
    """Runs of samples."""
    fields: dict[str, int]
    field_bytes: int
    remarks: dict[str, int]
    source_pixels: int

    @classmethod
    def of(cls, table: Table) -> Self:
        numbers = {**table.numbers, "name_hash": name_hashes(table.names())}
        packed = {name: zlib.compress(numbers[name].tobytes(), 1) for name in layout.PER_IMAGE}
        return cls(
            table.number,
            table.index_row,
            table.source_bytes,
            table.skips,
            packed,
            table.extras.get("splits", [(None, len(table))]),
            table.directory.counts,
            table.directory.size,
            table.extras.get("remarks", {}),
            table.extras.get("source_pixels", 0),
        )

    @property
    def images(self) -> int:
        return self.index_row[0]

    def column(self, name: str) -> NDArray[Any]:
        dtype = np.dtype(layout.COLUMNS[name].dtype).newbyteorder("<")
        return np.frombuffer(zlib.decompress(self.packed[name]), dtype)


class Index:
    def __init__(self, files: Files, record: Record) -> None:
        self._files, self._record = files, record
        self._columns = {
            name: ColumnWriter(files, column)
            for name, column in layout.COLUMNS.items()
            if name != "split" or record.splits
        }
        self._counts: Counter[str] = Counter()
        self._labels: set[int] = set()
        self._tallies: dict[str, Counter[str]] = {name: Counter() for name in ("splits", "fields", "remarks")}
        self._split_numbers: dict[str | None, int] = {name: n for n, name in enumerate(record.splits)}

    @property
    def totals(self) -> Totals:
        totals: dict[str, Any] = {name: dict(tally) for name, tally in self._tallies.items()}
        totals |= self._counts
        return Totals(**totals, classes_used=len(self._labels - {NO_LABEL}))

    def add(self, shard: Receipt) -> None:
        assert shard.number == self._counts["shards"]
        rows = {name: shard.column(name) for name in layout.PER_IMAGE}
        notes = (layout.to_json({"shard": shard.number, **skip._asdict()}) + b"\n" for skip in shard.skips)
        rows |= {"shard_index": np.array([shard.index_row]), "skipped": np.frombuffer(b"".join(notes), "u1")}
        numbers = [self._split_numbers.get(split, layout.NO_SPLIT) for split, _ in shard.splits]
        rows["split"] = np.repeat(numbers, [run for _, run in shard.splits])
        for name, column in self._columns.items():
            column.extend(rows[name])
        if full := [column for column in self._columns.values() if column.is_full]:
            with ThreadPoolExecutor(len(full)) as pool:
                list(pool.map(ColumnWriter.flush, full))
        self._labels.update(rows["label"].tolist())
        self._counts.update(
            shards=1,
            images=shard.images,
            skipped=sum(-1 if skip.cause is None else 1 for skip in shard.skips),
            unlabelled=int((rows["label"] == NO_LABEL).sum()),
            pixels=int((rows["height"].astype("int64") * rows["width"]).sum()),
            source_bytes=shard.source_bytes,
            source_pixels=shard.source_pixels,
            bitstream_bytes=int(rows["bytes"].sum()),
            shard_bytes=shard.index_row[1],
            field_bytes=shard.field_bytes,
        )
        for split, run in shard.splits:
            if split is not None:
                self._tallies["splits"][split] += run
        self._tallies["fields"].update(shard.fields)
        self._tallies["remarks"].update(shard.remarks)

    def commit(self, **changes: Any) -> Record:
        """Finish the arrays, and then the record, with these changes, which makes the store whole."""
        writer = Writer(self._files, self._record.parts[-1].job)
        writer.check()
        with ThreadPoolExecutor(len(self._columns)) as pool:
            closed = list(pool.map(ColumnWriter.close, self._columns.values()))
        columns = dict(zip(self._columns, closed, strict=True))
        record = replace(self._record, totals=self.totals, columns=columns, **changes)
        writer.check()
        publish(self._files, record)
        return record
