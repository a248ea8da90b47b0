"""The bytes of one shard: its bitstreams end to end, a compressed table of them, and a footer."""

import hashlib
import json
import struct
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qmfdist.store.blocks import Directory, bitmap, flags_of, pack_fields
from qmfdist.store.layout import to_json
from qmfdist.store.values import Value

NO_LABEL = -1
NUMBERS = ("bytes", "label", "height", "width", "name_length", "version", "checksum")
_FOOTER = struct.Struct("<II4s")  # the table's size, its CRC-32, and the magic
_EXTRAS = ("fields", "splits", "exact", "remarks", "source_pixels")
MAGIC = b"QMFS"


class Entry(NamedTuple):
    """A sample on its way into a shard. `version` is a 32-bit hash of its file's size and time stamp."""

    name: str
    label: int
    version: int
    height: int
    width: int
    data: bytes
    split: str | None = None
    exact: bool = False
    """Whether `data` is the source's file itself."""
    remarks: frozenset[str] = frozenset()
    """What was done to its pixels, which the summary counts."""
    values: Mapping[str, Value] = MappingProxyType({})
    source_pixels: int = 0
    """Before scaling and cutting, in a store that counts them."""


class Packed(NamedTuple):
    shard: bytes
    fields: bytes
    """Empty where no sample has a field."""


class Skip(NamedTuple):
    """An image that was left out. With no cause, it withdraws an earlier shard's skip of that name."""

    name: str
    cause: str | None
    version: int = 0


def encode_name(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def name_hashes(names: Iterable[str]) -> NDArray[np.uint64]:
    digests = (hashlib.blake2b(encode_name(name), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8")


def checksum(name: bytes, label: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(name + label.to_bytes(4, "little", signed=True)))


def pack(job: str, number: int, entries: Sequence[Entry], skips: Sequence[Skip], source_bytes: int) -> Packed:
    names = [encode_name(entry.name) for entry in entries]
    rows = [
        (len(e.data), e.label, e.height, e.width, len(name), e.version, checksum(name, e.label, e.data))
        for e, name in zip(entries, names, strict=True)
    ]
    numbers = np.array(rows, np.int64).reshape(-1, len(NUMBERS)).T.astype("<u4")
    head = {"job": job, "shard": number, "count": len(rows), "source_bytes": source_bytes, "skipped": skips}
    described, blocks = pack_fields([entry.values for entry in entries])
    splits = [[split, len(list(run))] for split, run in groupby(entry.split for entry in entries)]
    extras = {
        "fields": described,
        "splits": any(split is not None for split, _ in splits) and splits,
        "exact": any(entry.exact for entry in entries) and bitmap([entry.exact for entry in entries]),
        "remarks": Counter(remark for entry in entries for remark in entry.remarks),
        "source_pixels": sum(entry.source_pixels for entry in entries),
    }
    head |= {key: value for key, value in extras.items() if value}
    table = zlib.compress(b"".join([to_json(head), b"\n", numbers.tobytes(), *names]))
    footer = _FOOTER.pack(len(table), zlib.crc32(table), MAGIC)
    return Packed(b"".join([*(entry.data for entry in entries), table, footer]), blocks)


def tail_size(data: bytes) -> int:
    """The size of the table and the footer, from any bytes that end as the shard does."""
    if len(data) < _FOOTER.size or not data.endswith(MAGIC):
        raise ValueError("is cut short, or its footer is damaged")
    size: int = _FOOTER.unpack(data[-_FOOTER.size :])[0] + _FOOTER.size
    return size


@dataclass(frozen=True)
class Table:
    """What a shard says of itself and of each of its samples."""

    job: str
    number: int
    source_bytes: int
    skips: list[Skip]
    numbers: dict[str, NDArray[np.integer]]
    packed_names: bytes
    tail_size: int
    extras: dict[str, Any]
    """The head's optional keys."""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """From bytes that end as the shard does. A ValueError says what is wrong with them."""
        size = tail_size(data)
        packed, crc = data[-size : -_FOOTER.size], _FOOTER.unpack(data[-_FOOTER.size :])[1]
        if size > len(data) or not packed or zlib.crc32(packed) != crc:
            raise ValueError("has a damaged table")
        line, _, body = zlib.decompress(packed).partition(b"\n")
        head = json.loads(line)
        split = 4 * len(NUMBERS) * head["count"]
        rows = np.frombuffer(body[:split], "<u4").reshape(len(NUMBERS), head["count"])
        numbers: dict[str, NDArray[np.integer]] = dict(zip(NUMBERS, rows, strict=True))
        numbers["label"] = numbers["label"].view("<i4")
        skips = [Skip(*skip) for skip in head["skipped"]]
        extras = {key: head[key] for key in _EXTRAS if key in head}
        return cls(
            head["job"], head["shard"], head["source_bytes"], skips, numbers, body[split:], size, extras
        )

    def __len__(self) -> int:
        return len(self.numbers["bytes"])

    @cached_property
    def _offsets(self) -> NDArray[np.int64]:
        """Where each bitstream (first row) and each name (second row) starts, and where the last ends."""
        offsets = np.zeros((2, len(self) + 1), np.int64)
        np.cumsum([self.numbers["bytes"], self.numbers["name_length"]], axis=1, out=offsets[:, 1:])
        return offsets

    @property
    def shard_size(self) -> int:
        return self._offsets.item(0, -1) + self.tail_size

    @property
    def index_row(self) -> list[int]:
        """The shard's row of `shard_index`. Its CRC, of the samples' checksums, ties them to the store."""
        vouched = self.numbers["checksum"].tobytes() + (to_json(self.extras) if self.extras else b"")
        return [len(self), self.shard_size, self.tail_size, zlib.crc32(vouched)]

    @cached_property
    def directory(self) -> Directory:
        return Directory(self.extras.get("fields", {}), len(self))

    @cached_property
    def splits(self) -> list[str | None]:
        return [split for split, run in self.extras.get("splits", [[None, len(self)]]) for _ in range(run)]

    @cached_property
    def exact(self) -> list[bool]:
        return flags_of(self.extras["exact"], len(self)) if "exact" in self.extras else [False] * len(self)

    def span(self, position: int) -> tuple[int, int]:
        return self._offsets.item(0, position), self._offsets.item(0, position + 1)

    def name(self, position: int) -> str:
        return self._name_bytes(position).decode("utf-8", "surrogateescape")

    def names(self) -> list[str]:
        return [self.name(position) for position in range(len(self))]

    def label(self, position: int) -> int:
        return self.numbers["label"].item(position)

    def vouches_for(self, position: int, data: bytes) -> bool:
        found = checksum(self._name_bytes(position), self.label(position), data)
        return found == self.numbers["checksum"].item(position)

    def damaged_samples(self, shard: bytes) -> list[int]:
        """The positions of the samples that are not intact in the whole shard's bytes."""
        return [i for i in range(len(self)) if not self.vouches_for(i, shard[slice(*self.span(i))])]

    def _name_bytes(self, position: int) -> bytes:
        return self.packed_names[self._offsets.item(1, position) : self._offsets.item(1, position + 1)]
