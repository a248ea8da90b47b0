"""A model: V, the recipes of contexts and the code tables. It is stored as one compressed record."""

import hashlib
import zlib
from functools import cache, lru_cache
from importlib import resources

import numpy as np

from qmfdist.codecs.qmf import ans, recipes, synthesis
from qmfdist.codecs.qmf.layout import (
    BOOKS,
    BUCKETS,
    DERIVED,
    EXPECTATIONS,
    FIRST_TABLES,
    LANES,
    MODEL,
    NOISE,
    PAD,
    PITCH,
    RANK_TABLES,
    RECIPES,
    SLOTS,
    STATES,
    TRACKS,
    Array,
    blank,
)
from qmfdist.errors import DecodeError

_MAGIC = b"QMFM\x02"


class Model:
    """A checked model. `name` is what a bitstream made with it carries: nothing for the built-in one."""

    def __init__(self, record: Array, builtin: bool = False) -> None:
        self.record = blank(MODEL)
        self.record[:] = record
        self.name = b"" if builtin else hashlib.sha256(self.record.tobytes()).digest()[:4]
        frequencies = self["frequencies"]
        used = frequencies > 0
        if (frequencies.sum(axis=1) != STATES).any() or (used[:, 1:] > used[:, :-1]).any():
            raise DecodeError("the qmf model is damaged: a code table is not valid")
        self.derived = blank(DERIVED)
        self.derived["taps"] = synthesis.tap_tables(self["wave"])
        self.derived["slots"] = ans.reader_slots(frequencies)
        self.derived["tables"] = _tables(self["thresholds"]) * STATES
        self.derived["phases"] = ans.phase_codes()
        self.derived["noise"] = _noise()
        self.derived["places"] = _places(self["terms"])
        self.derived["weights"] = self["weights"].ravel()
        self.derived["steps"] = self["steps"]

    def __getitem__(self, field: str) -> Array:
        return np.asarray(self.record[field][0])

    def __reduce__(self) -> tuple[object, ...]:
        return load, (self.to_bytes() if self.name else None,)

    def replace(self, **fields: Array) -> "Model":
        record = self.record.copy()
        for field, value in fields.items():
            record[field] = value
        return Model(record)

    def to_bytes(self) -> bytes:
        return _MAGIC + zlib.compress(self.record.tobytes(), 9)


def _tables(thresholds: Array) -> Array:
    """The table for each expectation of each family. A table of levels is followed by that for odd phases."""
    levels, ranks, firsts = (np.arange(EXPECTATIONS)[:, None] >= thresholds[:, None]).sum(axis=2)
    families = [2 * (BUCKETS * n + levels) for n in range(4)]
    families += [RANK_TABLES + BUCKETS * n + ranks for n in range(4)]
    return np.concatenate(families + [FIRST_TABLES + BUCKETS * n + firsts for n in range(2)])


def _places(terms: Array) -> Array:
    inside = (terms >= [0, 0, -1]).all() and (terms < [SLOTS, TRACKS, 2]).all()
    slot, track, offset = np.moveaxis(terms.astype(np.int64), -1, 0)
    book, recipe, _ = np.ogrid[:BOOKS, :RECIPES, :1]
    if not inside or not recipes.known()[book, recipe, slot, track, offset + 1].all():
        raise DecodeError("the qmf model is damaged: a recipe weighs what the decoder does not have")
    return np.asarray((slot * TRACKS + track) * PITCH + PAD + offset).ravel()


@cache
def _noise() -> Array:
    """Triangular noise from a hash of the place. Its start repeats, so a vector can begin anywhere."""
    mixed = (np.arange(NOISE + LANES, dtype=np.uint32) % NOISE + 1) * np.uint32(0x9E3779B1)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ mixed >> 15) * np.uint32(factor)
    return np.asarray((mixed >> 20).astype(np.int16) - (mixed >> 8 & 4095).astype(np.int16))


def _parse(data: bytes) -> Array:
    if not data.startswith(_MAGIC):
        raise DecodeError("this is not a model for version 2 of qmf")
    unpacker = zlib.decompressobj()
    try:
        raw = unpacker.decompress(data[len(_MAGIC) :], MODEL.itemsize + 1)
    except zlib.error as error:
        raise DecodeError(f"the qmf model is damaged: {error}") from None
    if len(raw) != MODEL.itemsize or not unpacker.eof:
        raise DecodeError("the qmf model is damaged: it has the wrong length")
    return np.frombuffer(raw, MODEL)


@cache
def _builtin() -> Model:
    return Model(_parse(resources.files("qmfdist.codecs.qmf").joinpath("model-2.bin").read_bytes()), True)


@lru_cache(maxsize=8)
def _fitted(data: bytes) -> Model:
    return Model(_parse(data))


def load(data: bytes | None = None) -> Model:
    """The model in these bytes, or the built-in one."""
    return _builtin() if data is None else _fitted(data)
