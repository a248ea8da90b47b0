"""Files that belong to no sample. They lie in packs, which have a shard's form with files for bitstreams."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import count

from qmfdist.store import layout, shard
from qmfdist.store.files import Files
from qmfdist.store.record import Record
from qmfdist.store.shard import NO_LABEL, Entry, Table


def pack_key(number: int) -> str:
    return layout.blob_key(layout.pack_array(number))


def pack(number: int, files: Iterable[tuple[str, int, bytes]]) -> bytes:
    """The pack of these names, versions and contents."""
    entries, size = [], 0
    for name, version, data in files:
        entries.append(Entry(name, NO_LABEL, version, 0, 0, zlib.compress(data)))
        size += len(data)
    return shard.pack("", number, entries, [], size).shard


def pack_table(files: Files, number: int, row: list[int]) -> Table:
    """The table of the pack that the record's row vouches for."""
    _, size, tail, _ = row
    key = pack_key(number)
    if (data := files.read(key, size - tail, size)) is None:
        raise files.damaged(key, "is missing")
    try:
        table = Table.parse(data)
    except ValueError as error:
        raise files.damaged(key, str(error)) from None
    if table.index_row != row:
        raise files.damaged(key, "is not the pack that was written there")
    return table


class Attachments(Mapping[str, bytes]):
    """Each file's bytes, by its path in the source. An earlier, other one of that name ends in `.~1~`."""

    def __init__(self, files: Files, record: Record) -> None:
        self._files, self._rows = files, record.attachments

    def __getitem__(self, name: str) -> bytes:
        table, position = self._places[name]
        data = self._files.read(pack_key(table.number), *table.span(position)) or b""
        if not table.vouches_for(position, data):
            raise self._files.damaged(f"the attachment {name}", "fails its checksum")
        return zlib.decompress(data)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"<{len(self):,} attachments>"

    @cached_property
    def _places(self) -> dict[str, tuple[Table, int]]:
        places: dict[str, tuple[Table, int]] = {}
        for number, row in enumerate(self._rows):
            table = pack_table(self._files, number, row)
            for place, name in enumerate(table.names()):
                if name in places and _checksum(*places[name]) != _checksum(table, place):
                    spare_names = (f"{name}.~{turn}~" for turn in count(1))
                    places[next(spare for spare in spare_names if spare not in places)] = places[name]
                places[name] = table, place
        return places


def _checksum(table: Table, place: int) -> int:
    return int(table.numbers["checksum"].item(place))
