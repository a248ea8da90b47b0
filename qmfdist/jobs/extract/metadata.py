"""Labels and cells that no file of the source brings back, as Hugging Face's imagefolder reads them."""

import io
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from qmfdist.jobs.extract.folder import Folder
from qmfdist.jobs.naming import Distinct, format_of, word
from qmfdist.sources.words import split_kind
from qmfdist.storage.scratch import Spool
from qmfdist.store.reader import Dataset
from qmfdist.store.record import Part
from qmfdist.store.sample import Sample
from qmfdist.store.values import ARRAY, BYTES, JSON_WITH_BYTES, Value

CLS_FILES = ".cls files"
_AFTER_THE_TABLES = re.compile(r"( and [\d,]+ more)?(, with names from .*|, as lists)?$")


class Metadata:
    """Give it every sample, then `write`. It writes nothing for a source whose files say it all."""

    def __init__(self, dataset: Dataset, folder: Folder) -> None:
        self._dataset, self._folder = dataset, folder
        parts = dataset.record.parts
        self._labels = bool(dataset.classes) and any(self._loses_labels(part) for part in parts)
        origins = [each for part in parts for each in part.plan.get("fields", {}).items()]
        lost = {name for name, origin in origins if origin.startswith("column") and not self._is_kept(origin)}
        distinct = Distinct(["file_name", "label"])
        self._columns = {name: distinct(name) for name in dataset.field_names if name in lost}
        self._rows = Spool(())
        self._keys: dict[str, None] = {}

    def add(self, sample: Sample, path: str) -> None:
        if not (self._labels or self._columns):
            return
        cells: dict[str, Any] = {"label": self._label(sample)} if self._dataset.classes else {}
        for name, column in self._columns.items():
            if (value := sample.fields.stored(name)) and value.file is None:
                cells |= self._cell(column, value, path)
        home = _split_folder(path, sample.split)
        if sample.split and not home:
            cells.setdefault("split", sample.split)
        self._keys |= dict.fromkeys(cells)
        self._rows.append((home, path, json.dumps(cells)))

    def write(self) -> Iterator[str]:
        """Yields what the user should know of it."""
        tables: dict[str, io.BytesIO] = defaultdict(io.BytesIO)
        for home, path, cells in self._rows:
            row = {"file_name": path} | self._keys | json.loads(cells)
            for key in row:
                if row[key] and _is_path(key, self._columns):
                    row[key] = row[key].removeprefix(home)
            tables[home].write(json.dumps(row).encode() + b"\n")
        paths = [self._folder.add(f"{home}metadata.jsonl", file.getvalue()) for home, file in tables.items()]
        if not paths:
            return
        lost = ["the labels"] * self._labels + [f"the field {name}" for name in self._columns]
        where = ", ".join(paths[:3]) + f" and {len(paths) - 3:,} more" * (len(paths) > 3)
        yield (
            f"The store holds no file of the source with {', '.join(lost)}, so these are in {where}, as "
            "Hugging Face's imagefolder reads them."
        )
        if self._labels and (classes := self._dataset.record.classes):
            listed = "".join(f"{name}\n" for name in classes).encode("utf-8", "surrogateescape")
            yield f"{self._folder.add('classes.txt', listed)} has the classes in the order of their labels."

    def _label(self, sample: Sample) -> str:
        return "" if sample.label is None else self._dataset.classes[sample.label]

    def _cell(self, column: str, value: Value, image: str) -> dict[str, Any]:
        """Bytes become a file beside the image. imagefolder opens the files of a column `*_file_name`."""
        if value.kind == JSON_WITH_BYTES:
            return {column: json.loads(value.data)}
        if value.kind not in (ARRAY, BYTES):
            return {column: value.read()}
        extension = format_of(value.data) or "bin"
        path = self._folder.add(f"{posixpath.splitext(image)[0]}.{word(column)}.{extension}", value.data)
        return {f"{column}_path" if extension in ("bin", "npy") else f"{column}_file_name": path}

    def _is_kept(self, origin: str) -> bool:
        """Whether the tables of `column X of a.csv, b.csv` are attachments."""
        tables = _AFTER_THE_TABLES.sub("", origin, 1).rpartition(" of ")[2].split(", ")
        return all(table in self._dataset.attachments for table in tables)

    def _loses_labels(self, part: Part) -> bool:
        for url in filter(None, (part.source.get("labels"), part.source.get("label_map"))):
            if not any(url.endswith(f"/{name}") for name in self._dataset.attachments):
                return True
        origin = part.plan.get("labels")
        if origin is None:  # a store of format 1 does not say
            dataset = self._dataset
            labels = enumerate(dataset.labels.tolist() if dataset.record.format == 1 else ())
            return any(label >= 0 and dataset.classes[label] not in dataset.name(n) for n, label in labels)
        if part.source.get("labels") or origin == CLS_FILES:
            return False
        return "column" in origin and not self._is_kept(origin)


def _is_path(key: str, columns: dict[str, str]) -> bool:
    """Whether this module made the column, of a path."""
    return key not in columns.values() and key.endswith(("file_name", "_path"))


def _split_folder(path: str, split: str | None) -> str:
    """The folder, with its slash, by which imagefolder tells the file's split and finds its table."""
    *folders, _ = path.split("/")
    for depth, folder in enumerate(folders if split else (), 1):
        if folder == split or (split_kind(folder) and split_kind(folder) == split_kind(split)):
            return "/".join(folders[:depth]) + "/"
    return ""
