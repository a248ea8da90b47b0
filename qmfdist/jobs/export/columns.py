"""The Arrow type of each field, found by looking at all its values."""

import io
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from PIL import ExifTags, Image

from qmfdist.store.sample import Fields
from qmfdist.store.values import ARRAY, BYTES, JSON_WITH_BYTES, TEXT, Value

IMAGE = pa.struct({"bytes": pa.binary(), "path": pa.string()})
"""How Hugging Face stores its `Image` feature."""

_Shape = Any
"""None, a key of `_TYPES`, a list of one shape, or a dict of shapes."""
MASK, FILE, MIXED = "mask", "file", "mixed"
_LARGE = "an integer that a float would round"
_TYPES = {bool: pa.bool_(), int: pa.int64(), _LARGE: pa.int64(), float: pa.float64(), str: pa.string()}
_TYPES |= {bytes: pa.binary(), MASK: IMAGE, FILE: pa.binary(), MIXED: pa.string(), None: pa.null()}
_WIDER = {
    frozenset(pair): pair[0]
    for pair in [(float, int), (_LARGE, int), (FILE, MASK), (FILE, bytes), (bytes, MASK)]
}
_DEEPEST = 20


class Column:
    """A field whose values share no type becomes JSON text, so that none is changed."""

    def __init__(self) -> None:
        self.shape: _Shape = None

    def learn(self, value: Value) -> None:
        if self.shape == MIXED:
            return
        try:
            if value.kind == ARRAY:
                shape = MASK if self.shape in (None, MASK) and _pillow_reads_exactly(value) else FILE
            else:
                shape = _shape(value.read())
            self.shape = _merged(self.shape, shape)
        except ValueError:
            self.shape = MIXED

    @property
    def type(self) -> pa.DataType:
        return _type(self.shape)

    def cell(self, value: Value | None) -> Any:
        if value is None:
            return None
        if self.shape == MIXED:
            if value.kind == TEXT:
                return json.dumps(value.read())
            if value.kind in (ARRAY, BYTES):
                value = Value(JSON_WITH_BYTES, Value.of([value.data]).data[1:-1])
            return json.dumps(json.loads(value.data), separators=(",", ":"))
        if value.kind == ARRAY:
            return {"bytes": value.data, "path": None} if self.shape == MASK else value.data
        return value.read()


def columns_of(samples: Iterable[Fields]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for fields in samples:
        for name in fields:
            if value := fields.stored(name):
                columns.setdefault(name, Column()).learn(value)
    return dict(sorted(columns.items()))


def _pillow_reads_exactly(value: Value) -> bool:
    """`datasets` opens an image with Pillow, which cuts 16-bit colour to 8, and turns it by its EXIF tag."""
    try:
        with Image.open(io.BytesIO(value.data)) as image:
            if image.getexif().get(ExifTags.Base.Orientation, 1) != 1:
                return False
            return image.mode in ("P", "L") or np.array_equal(np.asarray(image), value.read(), equal_nan=True)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return False


def _shape(value: Any, depth: int = 0) -> _Shape:
    """Raises ValueError for what Parquet cannot hold as it is."""
    if depth > _DEEPEST or value == {} or (isinstance(value, int) and not -(2**63) <= value < 2**63):
        raise ValueError
    if isinstance(value, list):
        shape = None
        for each in value:
            shape = _merged(shape, _shape(each, depth + 1))
        return [shape]
    if isinstance(value, dict):
        _shape("".join(value))
        return {key: _shape(each, depth + 1) for key, each in value.items()}
    if isinstance(value, str):
        value.encode()  # a lone surrogate is a ValueError
    if type(value) is int and abs(value) > 2**53:
        return _LARGE
    return None if value is None else type(value)


def _merged(one: _Shape, other: _Shape) -> _Shape:
    if one is None or other is None or one == other:
        return other if one is None else one
    if isinstance(one, list) and isinstance(other, list):
        return [_merged(one[0], other[0])]
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        return {key: _merged(one[key], other[key]) for key in one}
    if isinstance(one, list | dict) or isinstance(other, list | dict) or {one, other} not in map(set, _WIDER):
        raise ValueError
    return _WIDER[frozenset((one, other))]


def _type(shape: _Shape) -> pa.DataType:
    if isinstance(shape, list):
        return pa.list_(_type(shape[0]))
    if isinstance(shape, dict):
        return pa.struct({key: _type(each) for key, each in shape.items()})
    return _TYPES[shape]
