"""Hugging Face Parquet: `data/SPLIT-00000-of-00001.parquet`, with the features that `datasets` decodes."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from qmfdist.jobs.export.columns import FILE, IMAGE, MASK, MIXED, columns_of
from qmfdist.jobs.export.images import Row
from qmfdist.jobs.export.layout import LARGEST_FILE
from qmfdist.jobs.naming import Distinct, word
from qmfdist.store.reader import Dataset
from qmfdist.store.shard import NO_LABEL

_ROW_GROUP = 100
_PNG_BYTES_A_PIXEL = 2
_PAIR = pa.list_(pa.int64())
_PLACEMENT = pa.struct(
    {"source_size": _PAIR, "orientation": pa.int64(), "scaled_size": _PAIR, "offset": _PAIR, "size": _PAIR}
)
_ESCAPED = "Parquet's text is UTF-8, so other bytes in names are written as escapes such as \\xff."


class Parquet:
    def __init__(
        self, dataset: Dataset, counts: Mapping[str | None, int], shard_size: int, copies: bool
    ) -> None:
        """`copies` tells whether the images keep their stored size."""
        self.notes: list[str] = []
        self._counts = counts
        totals = dataset.totals
        size = totals.field_bytes + (totals.shard_bytes if copies else _PNG_BYTES_A_PIXEL * totals.pixels)
        # A file's name states the number of files, so they are cut by an estimate.
        self._most = max(min(shard_size, LARGEST_FILE * totals.images // max(size, 1)), 1)

        distinct = Distinct(["all"], "split_")  # `datasets` keeps that name for itself
        self.splits: dict[str | None, str] = {s: distinct(word(s)) for s in counts if s is not None}
        if None in counts:
            self.splits[None] = distinct("unsplit" if self.splits else "train")
        if None in counts and len(counts) > 1:
            self.notes.append(f"The {counts[None]:,} images with no split are in {self.splits[None]}.")

        types = {"image": IMAGE}
        features: dict[str, Any] = {"image": {"_type": "Image"}}
        if dataset.classes:
            types["label"] = pa.int64()
        if dataset.record.classes:
            features["label"] = {"_type": "ClassLabel", "names": list(map(self._text, dataset.classes))}
        if "moved" in totals.remarks:
            types["placement"] = _PLACEMENT
        self._own = list(types)
        self._columns = columns_of(map(dataset.fields, range(len(dataset) if dataset.field_names else 0)))
        distinct = Distinct([*types, "label"])
        self.fields = {name: [distinct(self._text(name))] for name in self._columns}
        for name, column in self._columns.items():
            [heading] = self.fields[name]
            types[heading] = column.type
            features |= {heading: {"_type": "Image"}} if column.shape == MASK else {}
            self._explain(name, heading, column.shape)
        self._schema = pa.schema(types, {"huggingface": json.dumps({"info": {"features": features}})})

    def owns(self, key: str) -> bool:
        return bool(re.fullmatch(r"data/[^/]+-\d{5,}-of-\d{5,}\.parquet", key)) and (
            key.removeprefix("data/").rsplit("-", 3)[0] in self.splits.values()
        )

    def pattern(self, split: str | None, files: int) -> str:
        return f"data/{self.splits[split]}-*.parquet"

    def files(self, split: str | None, rows: Iterator[Row]) -> Iterator[tuple[str, bytes, int]]:
        total = -(-self._counts[split] // self._most)
        for number in range(total):
            file, samples, own = io.BytesIO(), 0, islice(rows, self._most)
            with pq.ParquetWriter(file, self._schema) as writer:
                while group := [self._cells(row) for row in islice(own, _ROW_GROUP)]:
                    writer.write_table(pa.Table.from_pylist(group, self._schema))
                    samples += len(group)
            yield f"data/{self.splits[split]}-{number:05}-of-{total:05}.parquet", file.getvalue(), samples

    def _cells(self, row: Row) -> dict[str, Any]:
        sample = row.sample
        own = {
            "image": {"bytes": row.image, "path": self._text(sample.name)},
            "label": NO_LABEL if sample.label is None else sample.label,
            "placement": row.placement,
        }
        return {name: own[name] for name in self._own} | {
            self.fields[name][0]: column.cell(sample.fields.stored(name))
            for name, column in self._columns.items()
        }

    def _explain(self, name: str, heading: str, shape: object) -> None:
        if heading != name:
            self.notes.append(f"The field {name} is the column {heading}, since it cannot have its own name.")
        if shape == MIXED:
            self.notes.append(f"The values of {name} share no Parquet type, so its column holds JSON text.")
        if shape == FILE:
            self.notes.append(
                f"The column {heading} holds files as bytes, since an Image would change their values."
            )

    def _text(self, name: str) -> str:
        text = name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
        if text != name and _ESCAPED not in self.notes:
            self.notes.append(_ESCAPED)
        return text
