"""Reads whole samples on a worker: each image with the files and cells of its fields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.item import FILE_KINDS, BadImage, Item


class RawField(NamedTuple):
    name: str
    kind: str
    """"cell", or the kind of a file, whose bytes are then the content."""
    content: Any
    file: str | None = None


class Raw(NamedTuple):
    """A sample as the source has it."""

    name: str
    data: bytes | BadImage
    fields: Sequence[RawField] = ()

    @property
    def size(self) -> int:
        size = len(self.data) if isinstance(self.data, bytes) else 0
        for field in self.fields:
            size += len(field.content) if isinstance(field.content, bytes) else 0
        return size


def read_samples(items: Sequence[Item], options: Mapping[str, Any]) -> Iterator[Raw]:
    """In the items' order. A sample with a field that cannot be read is bad as a whole."""
    if not any(item.parts for item in items):
        yield from (
            Raw(item.name, data) for item, data in zip(items, read_items(items, options), strict=True)
        )
        return
    wanted = sorted(_requests(items), key=_Order())
    missing = [0] * len(items)
    for number, _, _ in wanted:
        missing[number] += 1
    arrived: dict[int, dict[str | None, Any]] = {}
    done = 0
    for (number, field, _), data in zip(
        wanted, read_items([item for _, _, item in wanted], options), strict=True
    ):
        arrived.setdefault(number, {})[field] = data
        missing[number] -= 1
        while done < len(items) and not missing[done]:
            yield _assemble(items[done], arrived.pop(done))
            done += 1


def _requests(items: Iterable[Item]) -> Iterator[tuple[int, str | None, Item]]:
    for number, item in enumerate(items):
        yield number, None, item
        yield from ((number, name, Item(*file)) for name, kind, file in item.parts if kind in FILE_KINDS)


class _Order:
    """Files in the order of their first use, and an archive's members as they lie, for one pass over it."""

    def __init__(self) -> None:
        self._files: dict[Any, int] = {}

    def __call__(self, request: tuple[int, str | None, Item]) -> tuple[int, int]:
        _, _, item = request
        steps, place = item.place[1:] if item.place[:1] == ("nested",) else ((), item.place)
        offset = place[1] if place and place[0] in ("tar", "stream", "zip") else 0
        return self._files.setdefault((item.url, steps), len(self._files)), offset


def _assemble(item: Item, read: Mapping[str | None, Any]) -> Raw:
    data, row = read[None], {}
    if isinstance(data, tuple):  # a row of Parquet or Arrow, with its other columns
        data, row = data
    fields = []
    for name, kind, source in item.parts:
        if kind == "cell":
            fields.append(RawField(name, kind, source))
        elif kind in FILE_KINDS:
            if isinstance(read[name], BadImage):
                return Raw(item.name, BadImage(f"its file {source[0]} cannot be read: {read[name]}"))
            fields.append(RawField(name, kind, read[name], source[0]))
        elif (cell := row.get(name)) is not None:
            is_mask = kind == "mask column" and isinstance(cell, bytes)
            fields.append(RawField(name, "array" if is_mask else "cell", cell))
    return Raw(item.name, data, fields)
