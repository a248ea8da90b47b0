"""Where things are in a store, and the zarr v3 metadata that describes them (docs/store-format.md).

The metadata is spelled out here, not made by zarr, so that no zarr release can change a store's bytes.
"""

import json
import re
from dataclasses import dataclass
from typing import Any

from qmfdist.errors import QmfdistError

FORMAT_VERSION = 2

ROOT = "zarr.json"
COPY = "record/zarr.json"
"""The root's bytes once more, from format 2 on."""
SHARDS = "shards"
FIELDS = "fields"
ATTACHMENTS = "attachments"
MODEL = "model"
LISTING = ".listing"
"""An unfinished store's folder for the listing of its source."""
TEMPORARY = ".partial"
"""A local store's folder for files that are being written."""


class DamagedError(QmfdistError):
    """A part of a store is missing, or is not what was written."""

    def __init__(self, message: str, what: str = "", problem: str = "") -> None:
        super().__init__(message)
        self.what, self.problem = what, problem


@dataclass(frozen=True)
class Column:
    """An array that grows along its first axis, in compressed chunks of `rows` rows."""

    name: str
    dtype: str
    rows: int = 1 << 16
    row_shape: tuple[int, ...] = ()

    def chunk_key(self, chunk: int) -> str:
        return f"{self.name}/c.{chunk}" + ".0" * len(self.row_shape)

    def metadata(self, length: int) -> bytes:
        codecs = [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "gzip", "configuration": {"level": 6}},
            {"name": "crc32c"},
        ]
        return _array([length, *self.row_shape], [self.rows, *self.row_shape], self.dtype, codecs)


COLUMNS = {
    column.name: column
    for column in (
        Column("label", "int32"),
        Column("height", "uint32"),
        Column("width", "uint32"),
        Column("bytes", "uint32"),
        Column("name_hash", "uint64"),
        Column("shard_index", "int64", row_shape=(4,)),
        Column("skipped", "uint8"),
        Column("split", "int32"),
    )
}
NO_SPLIT = -1
PER_IMAGE = ("label", "height", "width", "bytes", "name_hash")

_OURS = re.compile(
    rf"(?:(?P<column>{'|'.join(COLUMNS)})|{MODEL}|"
    rf"(?P<group>{SHARDS}|{FIELDS}|{ATTACHMENTS})/(?P<number>0|[1-9][0-9]*))"
    r"/(?:zarr\.json|c\.(?P<chunk>0|[1-9][0-9]*)(?:\.0)?)"
)


def parse_key(key: str) -> re.Match[str] | None:
    """A match where the key is that of one of a store's arrays. Nothing else is ever deleted."""
    return _OURS.fullmatch(key)


def shard_array(number: int) -> str:
    return f"{SHARDS}/{number}"


def blob_key(array: str) -> str:
    """The one chunk of an array of plain bytes: a shard, its fields, a pack of attachments, the model."""
    return f"{array}/c.0"


def shard_key(number: int) -> str:
    return blob_key(shard_array(number))


def fields_array(number: int) -> str:
    return f"{FIELDS}/{number}"


def pack_array(number: int) -> str:
    return f"{ATTACHMENTS}/{number}"


def metadata_key(node: str) -> str:
    return f"{node}/zarr.json"


def blob_metadata(size: int) -> bytes:
    return _array([size], [size], "uint8", [{"name": "bytes"}])


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return to_json({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def _array(shape: list[int], chunk_shape: list[int], dtype: str, codecs: list[Any]) -> bytes:
    return to_json(
        {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "data_type": dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": codecs,
        }
    )


def to_json(value: object) -> bytes:
    """Equal values give equal bytes, all ASCII and on one line."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()
