"""Parquet and Arrow files behind one interface: a schema, and groups of rows that are read forwards."""

import json
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ERRORS = (pa.ArrowException, OSError)
"""What a damaged file raises. Catch QmfdistError first: some of those are OSErrors too."""


class Columnar:
    """An Arrow file counts as one group, since its stream form has no index."""

    def __init__(self, file: IO[bytes], kind: str) -> None:
        self._file, self._parquet = file, None
        if kind == "parquet":
            # With a buffer size and no pre-buffering, a column is read page by page instead of whole.
            self._parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        self.schema = self._parquet.schema_arrow if self._parquet else self._arrow().schema
        self.groups: int = self._parquet.num_row_groups if self._parquet else 1

    def rows(self, group: int, columns: Sequence[str], batch: int = 1024) -> Iterator[dict[str, Any]]:
        """Parquet also takes a leaf's path for a column, and then reads no more of it."""
        if self._parquet:
            batches = self._parquet.iter_batches(batch, [group], list(columns), use_threads=False)
        else:
            reader = self._arrow()
            whole = (
                map(reader.get_batch, range(reader.num_record_batches))
                if hasattr(reader, "get_batch")
                else reader
            )
            batches = (
                each.select(list(columns)).slice(start, batch)
                for each in whole
                for start in range(0, len(each), batch)
            )
        for each in batches:
            yield from _python_rows(each)

    def light(self, column: str) -> str:
        """What to read of a column of images to learn their paths and their number."""
        paths = (leaf for leaf in self._leaves() if leaf.startswith(f"{column}.") and leaf.endswith(".path"))
        return next(paths, column)

    def facts(self, group: int, column: str) -> tuple[int, int] | None:
        """A group's rows, and the bytes of a column's largest leaf, where the file states them."""
        if not self._parquet:
            return None
        facts = self._parquet.metadata.row_group(group)
        ours = (n for n, leaf in enumerate(self._leaves()) if column == leaf or leaf.startswith(f"{column}."))
        sizes = {self._leaves()[n]: facts.column(n).total_uncompressed_size for n in ours}
        return facts.num_rows, sizes.get(f"{column}.bytes", max(sizes.values()))

    def features(self) -> dict[str, Any]:
        """What Hugging Face says of the columns."""
        try:
            return dict(json.loads(self.schema.metadata[b"huggingface"])["info"]["features"])
        except (KeyError, TypeError, ValueError, RecursionError):
            return {}

    def _leaves(self) -> list[str]:
        if not self._parquet:
            return []
        return [self._parquet.schema.column(index).path for index in range(len(self._parquet.schema))]

    def _arrow(self) -> Any:
        self._file.seek(0)
        has_footer = self._file.read(6) == b"ARROW1"
        self._file.seek(0)
        return (pa.ipc.open_file if has_footer else pa.ipc.open_stream)(self._file)


def _python_rows(batch: Any) -> list[dict[str, Any]]:
    try:
        return list(batch.to_pylist())
    except (OverflowError, ValueError):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        return [{name: _python(cells[n]) for name, cells in columns.items()} for n in range(len(batch))]


def _python(cell: Any) -> Any:
    """A time that Python's types cannot hold becomes its text."""
    try:
        return cell.as_py()
    except (OverflowError, ValueError):
        kind = cell.type
        if pa.types.is_struct(kind):
            return {name: _python(member) for name, member in cell.items()}
        if pa.types.is_map(kind):
            return [(_python(pair[0]), _python(pair[1])) for pair in cell.values]
        if is_list(kind):
            return list(map(_python, cell.values))
        if not pa.types.is_temporal(kind):
            raise
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return f"{cell.value} {kind.unit}"
    unit: Any = kind.unit if pa.types.is_timestamp(kind) else "D" if pa.types.is_date32(kind) else "ms"
    text = str(np.datetime64(cell.value, unit)).replace("T", " ")
    return text + "+00:00" * bool(pa.types.is_timestamp(kind) and kind.tz)


def is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def element(kind: Any) -> Any:
    return kind.value_type if is_list(kind) else kind


def is_bytes(kind: Any, format1: bool = False) -> bool:
    is_view = pa.types.is_binary_view(kind) and not format1
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or is_view)


def holds_files(kind: Any, format1: bool = False) -> bool:
    """Whether a column's type is bytes, a struct with bytes in it, or a list of either."""
    kind = element(kind)
    kinds = [child.type for child in kind] if pa.types.is_struct(kind) else [kind]
    return any(is_bytes(each, format1) for each in kinds)


def file_of(cell: Any) -> bytes | None:
    """The bytes of one such cell."""
    if isinstance(cell, dict):
        cell = cell.get("bytes") or next((value for value in cell.values() if isinstance(value, bytes)), None)
    return cell if isinstance(cell, bytes) else None
