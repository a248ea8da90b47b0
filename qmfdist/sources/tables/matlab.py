"""Reads a table from a MATLAB file of version 5 to 7, as the ImageNet devkit has its classes."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

_HEADER = 128
_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_UNICODE = {16: "utf-8", 17: "utf-16", 18: "utf-32"}
_STRUCT, _TEXT, _NUMERIC = 2, 4, range(6, 16)
_LARGEST = 1 << 28

Element = tuple[int, memoryview]


def read_table(data: bytes, name: str) -> list[dict[str, Any]]:
    """The records of a struct array. A cell is a text, a number, or None for anything else.

    A ValueError says why there is no such table.
    """
    if (order := _ORDERS.get(data[_HEADER - 2 : _HEADER])) is None or data.startswith(b"MATLAB 7.3"):
        raise ValueError("it is no MATLAB file of version 5 to 7")
    try:
        for kind, content in _elements(memoryview(data)[_HEADER:], order):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(content, _LARGEST)
                kind, content = next(_elements(memoryview(unpacked), order))
            if kind == _MATRIX:
                category, own_name, parts = _matrix(content, order)
                if (category, own_name) == (_STRUCT, name.encode()):
                    return _records(parts, order)
    except (struct.error, zlib.error, IndexError, KeyError, StopIteration, ValueError) as error:
        raise ValueError("it is truncated or damaged") from error
    raise ValueError(f"it has no table called {name}")


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    """Each has a type and a size. Up to 4 bytes lie in the tag itself, and others are padded to 8."""
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _matrix(content: memoryview, order: str) -> tuple[int, bytes, list[Element]]:
    """Its class, its name, and the elements that follow."""
    (_, flags), _dimensions, (_, name), *parts = _elements(content, order)
    return struct.unpack_from(f"{order}I", flags)[0] & 0xFF, bytes(name), parts


def _records(parts: list[Element], order: str) -> list[dict[str, Any]]:
    (_, width), (_, packed), *cells = parts
    names = [
        name.partition(b"\0")[0].decode() for name in _cut(bytes(packed), *struct.unpack(f"{order}i", width))
    ]
    values = [_cell(content, order) for _, content in cells]
    return [dict(zip(names, row, strict=True)) for row in _cut(values, len(names))]


def _cut(items: Any, size: int) -> list[Any]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _cell(content: memoryview, order: str) -> Any:
    if not content:
        return None
    category, _, parts = _matrix(content, order)
    if category != _TEXT and category not in _NUMERIC:
        return None
    kind, data = parts[0]
    if kind in _UNICODE:
        return bytes(data).decode(_UNICODE[kind] + ("le" if order == "<" else "be") * (kind != 16))
    values = np.frombuffer(data, order + _NUMBERS[kind])
    if category == _TEXT:
        return "".join(map(chr, values.astype(np.uint16).tolist()))
    return values.item() if values.size == len(parts) == 1 else None
