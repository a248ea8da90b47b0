"""Parquet files as Hugging Face writes them: a column `image{bytes, path}` and a column `label`.

A row's place is ("parquet", column, row group, row in that group).
"""

import json
from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers import streams
from qmfdist.sources.item import BadImage, Container, Entry, Item, Tag
from qmfdist.storage.filesystem import Location, Stat

_IMAGE_COLUMNS = ("image", "img", "jpg", "jpeg", "png", "webp")
_LABEL_COLUMNS = ("label", "labels", "fine_label", "cls", "class", "target")
_NAME_COLUMNS = ("path", "file_name", "filename", "name")


def _open(location: Location, size: int) -> Any:
    # With a buffer size and no pre-buffering, a column is read page by page instead of whole.
    return pq.ParquetFile(streams.open_file(location, size), buffer_size=1 << 20, pre_buffer=False)


def entries(location: Location, size: int, container: Container) -> Iterator[Entry]:
    try:
        yield from _rows(_open(location, size), location, container)
    except QmfdistError:
        raise
    except (pa.ArrowException, OSError) as error:
        yield container.damaged(f"the Parquet file cannot be read: {error}")


def _rows(file: Any, location: Location, container: Container) -> Iterator[Entry]:
    """Reads names and labels only: the column of pixels is left to the workers."""
    leaves = [file.schema.column(index).path for index in range(len(file.schema))]
    image = _image_column(file, leaves, location)
    if image is None:
        yield container.damaged(f"it has no column of image bytes, only {', '.join(leaves)}")
        return
    name = next((c for c in (image.removesuffix("bytes") + "path", *_NAME_COLUMNS) if c in leaves), None)
    label = next((column for column in _LABEL_COLUMNS if column in leaves), None)
    if classes := _class_names(file, label):
        yield container.entry("", 0, ("classes", *classes))
    number = 0
    for group in range(file.num_row_groups):
        facts = file.metadata.row_group(group)
        mean = facts.column(leaves.index(image)).total_uncompressed_size // max(facts.num_rows, 1)
        columns = (_values(file, group, column) if column else repeat(None) for column in (name, label))
        for row, path, value in zip(range(facts.num_rows), *columns, strict=False):
            text = names.tidy(str(path or "")) or f"{number:08d}"
            yield container.entry(text, mean, ("parquet", image, group, row), _tag(value, location))
            number += 1


def _image_column(file: Any, leaves: list[str], location: Location) -> str | None:
    binary = [
        leaf
        for index, leaf in enumerate(leaves)
        if (column := file.schema.column(index)).physical_type == "BYTE_ARRAY"
        and column.logical_type.type == "NONE"
        and column.max_repetition_level == 0
    ]
    usual = [leaf for leaf in binary if leaf.removesuffix(".bytes") in _IMAGE_COLUMNS]
    if len(binary) > 1 and not usual:
        raise QmfdistError(f"{location}: any of {', '.join(binary)} could hold the images; name one `image`")
    return next(iter(usual or binary), None)


def _class_names(file: Any, label: str | None) -> list[str]:
    try:
        features = json.loads(file.schema_arrow.metadata[b"huggingface"])["info"]["features"]
        return [str(name) for name in features[label]["names"]]
    except (KeyError, TypeError, ValueError):
        return []


def _tag(value: object, location: Location) -> Tag:
    if value is None or value != value or isinstance(value, str):  # pandas writes a gap as NaN
        return value if isinstance(value, str) and value else None
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value) if value >= 0 else None
    raise QmfdistError(f"{location}: the label {value!r} is neither a class index nor a class name")


def _values(file: Any, group: int, column: str, batch: int = 4096) -> Iterator[Any]:
    for rows in file.iter_batches(batch, [group], [column], use_threads=False):
        values = rows.column(0)
        while pa.types.is_struct(values.type):
            values = values.flatten()[0]
        yield from values.to_pylist()


class _Cursor:
    """Goes forwards through a column. Only a step back or to another row group starts the group again."""

    def __init__(self, location: Location, size: int) -> None:
        self._file = _open(location, size)
        self._group, self._row = -1, 0
        self._values: Iterator[bytes | BadImage] = iter(())

    def value(self, column: str, group: int, row: int) -> bytes | BadImage:
        if group != self._group or row < self._row:
            self._group, self._row, self._values = group, 0, self._images(column, group)
        skip, self._row = row - self._row, row + 1
        return next(islice(self._values, skip, None))

    def _images(self, column: str, group: int) -> Iterator[bytes | BadImage]:
        cause = "it ends early"
        try:
            for data in _values(self._file, group, column, 32):
                yield BadImage("its row holds no image bytes") if data is None else data
        except (QmfdistError, MemoryError):
            raise
        except (pa.ArrowException, OSError) as error:
            cause = str(error)
        yield from repeat(BadImage(f"its row group in the Parquet file cannot be read: {cause}"))


def read_rows(location: Location, stat: Stat, items: Iterable[Item]) -> Iterator[bytes | BadImage]:
    with streams.kept_open((location.url, stat), lambda: _Cursor(location, stat.size)) as cursor:
        for item in items:
            yield cursor.value(*item.place[1:])
