"""The bytes of one shard's fields. Each field is a run of compressed blocks, which can be fetched alone."""

import json
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from qmfdist.store.layout import to_json
from qmfdist.store.values import Value

_BLOCK_BYTES = 1 << 14
"""A block closes at this size: enough for short captions to compress, and little to fetch for one."""


class Block(NamedTuple):
    start: int
    end: int
    crc: int


def bitmap(flags: Sequence[bool]) -> str:
    return np.packbits(flags, bitorder="little").tobytes().hex()


def flags_of(bits: str, count: int) -> list[bool]:
    packed = np.frombuffer(bytes.fromhex(bits), np.uint8)
    return list(np.unpackbits(packed, count=count, bitorder="little").astype(bool).tolist())


def pack_fields(samples: Sequence[Mapping[str, Value]]) -> tuple[dict[str, Any], bytes]:
    """What the shard's table says of the fields, and their blocks end to end."""
    described: dict[str, Any] = {}
    blocks: list[bytes] = []
    for name in sorted({name for sample in samples for name in sample}):
        has = [name in sample for sample in samples]
        described[name] = {"blocks": []} | ({} if all(has) else {"has": bitmap(has)})
        for values in _cut([sample[name] for sample in samples if name in sample]):
            head = to_json([[value.kind, len(value.data), value.file] for value in values])
            blocks.append(zlib.compress(b"".join([head, b"\n", *(value.data for value in values)])))
            described[name]["blocks"].append([len(values), len(blocks[-1]), zlib.crc32(blocks[-1])])
    return described, b"".join(blocks)


def _cut(values: Sequence[Value]) -> Iterator[Sequence[Value]]:
    start = size = 0
    for end, value in enumerate(values, 1):
        size += len(value.data) + 16
        if size >= _BLOCK_BYTES or end == len(values):
            yield values[start:end]
            start, size = end, 0


def unpack_block(data: bytes) -> list[Value]:
    head, _, body = zlib.decompress(data).partition(b"\n")
    rows = json.loads(head)
    ends = accumulate(size for _, size, _ in rows)
    return [
        Value(kind, body[end - size : end], file) for (kind, size, file), end in zip(rows, ends, strict=True)
    ]


class Directory:
    """Which samples of a shard have a field, and the block of each value."""

    def __init__(self, described: Mapping[str, Any], samples: int) -> None:
        self.size = 0
        self.blocks: dict[str, list[Block]] = {}
        self.counts: dict[str, int] = {}
        self._firsts: dict[str, list[int]] = {}
        self._before: dict[str, Sequence[int]] = {}
        for name in sorted(described):
            counts, sizes, crcs = zip(*described[name]["blocks"], strict=True)
            edges = list(accumulate(sizes, initial=self.size))
            self.blocks[name] = [Block(*block) for block in zip(edges, edges[1:], crcs, strict=False)]
            self._firsts[name] = list(accumulate(counts, initial=0))
            self.size, self.counts[name] = edges[-1], sum(counts)
            has = described[name].get("has")
            self._before[name] = (
                list(accumulate(flags_of(has, samples), initial=0)) if has else range(samples + 1)
            )

    def has(self, name: str, position: int) -> bool:
        before = self._before.get(name)
        return before is not None and before[position + 1] > before[position]

    def find(self, name: str, position: int) -> tuple[Block, int]:
        """The block of a value that the sample has, and the value's place in it."""
        rank, firsts = self._before[name][position], self._firsts[name]
        number = bisect_right(firsts, rank) - 1
        return self.blocks[name][number], rank - firsts[number]

    def damaged_samples(self, data: bytes, samples: int) -> list[int]:
        """The positions of the samples that have a value in a block that is not intact."""
        bad = {
            block
            for blocks in self.blocks.values()
            for block in blocks
            if zlib.crc32(data[block.start : block.end]) != block.crc
        }
        return [
            position
            for position in range(samples if bad else 0)
            if any(self.has(name, position) and self.find(name, position)[0] in bad for name in self.blocks)
        ]
