"""A model: V, the context weights and the code tables. It is stored as one compressed record."""

import hashlib
import math
import zlib
from functools import cache, lru_cache
from importlib import resources

import numpy as np

from qmfdist.codecs.qmf1 import ans
from qmfdist.codecs.qmf1.header import MODEL_MAGIC
from qmfdist.codecs.qmf1.layout import (
    DC_BUCKETS,
    DERIVED,
    LEVEL_BUCKETS,
    MODEL,
    NEXT_PHASE,
    NOISE,
    RANK_BUCKETS,
    SCAN,
    STATES,
    Array,
    blank,
)
from qmfdist.errors import DecodeError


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
        self.derived["atoms"] = _atoms(self["wave"])
        self.derived["roots"] = [math.isqrt(256 * n) for n in range(1024)]
        self.derived["noise"] = _noise()
        self.derived["after_even"][0, :8] = [phases[0] for phases in NEXT_PHASE]
        self.derived["slots"] = ans.reader_slots(frequencies)
        for kind, count in enumerate((RANK_BUCKETS, DC_BUCKETS, LEVEL_BUCKETS)):
            limits = self["thresholds"][kind, : count - 1]
            places = np.arange(7168)  # the 1,024 above these stand for small negative numbers
            self.derived["buckets"][0, kind, places] = (places[:, None] >= limits).sum(axis=1)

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
        return MODEL_MAGIC + zlib.compress(self.record.tobytes(), 9)


def _atoms(wave: Array) -> Array:
    columns = wave.T.astype(np.int64)
    atoms = (columns[SCAN // 8, :, None] * columns[SCAN % 8, None, :] + (1 << 13)) >> 14
    return np.asarray(atoms.clip(-32767, 32767).reshape(64, 2, 8, 2, 8).swapaxes(2, 3).reshape(64, 4, 64))


@cache
def _noise() -> Array:
    """Triangular noise from a hash of the place. Its start repeats, so a vector can begin anywhere."""
    mixed = (np.arange(NOISE + 32, dtype=np.uint32) % NOISE + 1) * np.uint32(0x9E3779B1)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ mixed >> 15) * np.uint32(factor)
    return np.asarray((mixed >> 20).astype(np.int16) - (mixed >> 8 & 4095).astype(np.int16))


def _parse(data: bytes) -> Array:
    if not data.startswith(MODEL_MAGIC):
        raise DecodeError("this is not a model for version 1 of qmf")
    unpacker = zlib.decompressobj()
    try:
        raw = unpacker.decompress(data[len(MODEL_MAGIC) :], MODEL.itemsize + 1)
    except zlib.error as error:
        raise DecodeError(f"the qmf model is damaged: {error}") from None
    if len(raw) != MODEL.itemsize or not unpacker.eof:
        raise DecodeError("the qmf model is damaged: it has the wrong length")
    return np.frombuffer(raw, MODEL)


@cache
def _builtin() -> Model:
    return Model(_parse(resources.files("qmfdist.codecs.qmf1").joinpath("model-1.bin").read_bytes()), True)


@lru_cache(maxsize=8)
def _fitted(data: bytes) -> Model:
    return Model(_parse(data))


def load(data: bytes | None = None) -> Model:
    """The model in these bytes, or the built-in one."""
    return _builtin() if data is None else _fitted(data)
