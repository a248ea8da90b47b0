"""Finds the source file of each sample of a store."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from qmfdist.sources import Item, Listing, Source
from qmfdist.sources.reading import Reading
from qmfdist.storage.scratch import database
from qmfdist.store.reader import Dataset
from qmfdist.store.shard import encode_name


def recorded_sources(dataset: Dataset, storage_options: Mapping[str, Any] | None = None) -> list[Source]:
    """The source of each of the store's parts, by default reached with the store's own storage options."""
    options = dataset.files.root.options if storage_options is None else storage_options
    return [Source.from_json(part.source, options) for part in dataset.record.parts]


def find_originals(
    dataset: Dataset, indices: Iterable[int], source: Source | None = None
) -> Iterator[tuple[int, Item | None]]:
    """Each index with the item of the same name, or None where the source has lost it.

    The source is the recorded one unless given. It is listed once, onto disk; give rising indices.
    Any Source with the right storage options can read the items.
    """
    parts = dataset.record.parts
    recorded = recorded_sources(dataset)
    sources = [_for_names(source or each, each.reading, dataset.record.format) for each in recorded]
    current: tuple[Source, _ByName] | None = None
    for index in indices:
        wanted = sources[parts.index(dataset.record.part_of(dataset.locate(index)[0]))]
        if current is None or current[0] != wanted:
            current = wanted, _ByName(wanted.scan(store=dataset.files.root.url))
        yield index, current[1].get(dataset.name(index))


def _for_names(source: Source, reading: Reading, version: int) -> Source:
    """The labels are the store's, so a label file that has gone is no obstacle."""
    unlabelled = replace(reading, label_column=None, no_labels=reading.class_level is None)
    return Source(
        source.urls, options=source.options, reading=Reading(format1=True) if version == 1 else unlabelled
    )


class _ByName:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._positions = database("CREATE TABLE item (name BLOB PRIMARY KEY, position) WITHOUT ROWID")
        rows = ((encode_name(item.name), position) for position, item in enumerate(listing))
        self._positions.executemany("INSERT INTO item VALUES (?, ?)", rows)

    def get(self, name: str) -> Item | None:
        query = "SELECT position FROM item WHERE name = ?"
        with closing(self._positions.execute(query, (encode_name(name),))) as rows:
            return next((self._listing[position] for (position,) in rows), None)
