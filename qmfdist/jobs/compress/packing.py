"""In a worker's sandbox: from a sample's files to what its shard holds of it."""

import json
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from qmfdist.codecs import DEFAULT_CODEC
from qmfdist.codecs.base import Pixels
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.sources import BadImage, Geometry
from qmfdist.sources.containers.samples import Raw, RawField
from qmfdist.sources.patterns import matcher
from qmfdist.sources.pixels import masks
from qmfdist.sources.pixels.loading import load
from qmfdist.sources.pixels.placement import Placement
from qmfdist.store.record import Part, Record
from qmfdist.store.values import ARRAY, BYTES, JSON, PLACEMENT, TEXT, Value

_COORDINATES = re.compile(rb"\d(?:\W{1,9}\d+){3}|<(?:\w+:)?(?:bndbox|polygon|points?)\b")
_POSITION = re.compile(r"(?i)(?:^|_)[xy](?:$|\d|_|min|max)|box|left|top")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


class Stored(NamedTuple):
    height: int
    width: int
    data: bytes
    exact: bool
    remarks: frozenset[str]
    values: dict[str, Value]
    source_pixels: int = 0


@dataclass(frozen=True)
class Packer:
    encoder: Encoder
    keep_exact: tuple[str, ...] = ()
    placements: bool = False
    """Whether to record how each image was scaled and cut."""
    format1: bool = False
    counts_pixels: bool = False

    @classmethod
    def of(cls, encoder: Encoder, record: Record, part: Part) -> "Packer":
        keep_exact, placements = tuple(record.settings.keep_exact), "placements" in part.plan
        return cls(encoder, keep_exact, placements, record.format == 1, record.counts_pixels)

    def warm_up(self, pixels: Pixels) -> None:
        self.encoder(pixels, "")

    def __call__(self, raw: Raw, geometry: Geometry) -> Stored:
        assert isinstance(raw.data, bytes)
        exact = bool(self.keep_exact) and matcher(self.keep_exact)(raw.name)
        loaded = load(raw.data, geometry.unscaled() if exact else geometry)
        height, width, _ = loaded.pixels.shape
        data = raw.data if exact else self.encoder(loaded.pixels, raw.name)[2]
        source_pixels = math.prod(loaded.placement.source_size) if self.counts_pixels else 0
        if self.format1:
            return Stored(height, width, data, False, frozenset(), {}, source_pixels)
        remarks = {"exact"} if exact else set(loaded.remarks)
        if loaded.plain and len(data) > len(raw.data) and self.encoder.name == DEFAULT_CODEC:
            data, exact, remarks = raw.data, True, {"exact", "smaller"}
        values = {field.name: _value(field, loaded.placement, remarks) for field in raw.fields}
        if self.placements and not loaded.placement.is_identity:
            remarks.add("moved")
            if any(_may_hold_coordinates(name, value) for name, value in values.items()):
                remarks.add("coordinates")
            values[PLACEMENT] = Value.of(loaded.placement.to_json())
        return Stored(height, width, data, exact, frozenset(remarks), values, source_pixels)


def _value(field: RawField, placement: Placement, remarks: set[str]) -> Value:
    """A file that is not what its name says is kept all the same, as the next simpler kind."""
    kind, content = field.kind, field.content
    if kind == "cell":
        return Value.of(content)
    if kind == ARRAY:
        try:
            if masks.is_raster(content, placement):
                return Value(ARRAY, masks.follow(content, placement), field.file)
            is_image = not content.startswith(b"\x93NUMPY")
        except BadImage:
            kind, is_image = BYTES, True
        if is_image and (kind == BYTES or not placement.is_identity):
            remarks.add("unfit")
    if kind == JSON:
        try:
            json.loads(content)
        except (ValueError, RecursionError):
            kind = TEXT
    if kind == TEXT and b"\0" in content and not content.startswith(_UTF16_MARKS):
        kind = BYTES
    return Value(kind, content, field.file)


def _may_hold_coordinates(name: str, value: Value) -> bool:
    if value.kind == ARRAY or "/" in name:
        return False
    return value.kind == BYTES or bool(_COORDINATES.search(value.data) or _POSITION.search(name))
