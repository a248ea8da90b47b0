"""Packs the files that belong to no sample into the store, on the workers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, count

from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.shards import version_of
from qmfdist.sources import BadImage, Item, Listing, Source, SourceChanged
from qmfdist.store import layout
from qmfdist.store.attachments import pack, pack_key, pack_table
from qmfdist.store.record import Record
from qmfdist.store.shard import Table
from qmfdist.store.writer import Writer

_PACK_BYTES, _PACK_FILES = 64 << 20, 4096


@dataclass
class Attached:
    rows: list[list[int]]
    """For the record."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """The files that were left out after all, with the causes."""


def attach(
    job: Job, record: Record, listing: Listing, damaged: Sequence[int] = (), passed: Sequence[int] = ()
) -> Attached:
    """Add the listing's files that are new or have changed. A repair only fills the `damaged` packs again.

    The `passed` packs are damaged too, but hold another source's files.
    """
    attached = Attached(list(record.attachments))
    groups = list(_cut(unattached(job, record, listing, [*damaged, *passed])))
    groups += [[]] * (len(damaged) - len(groups))
    orders = list(zip(chain(damaged, count(len(record.attachments))), groups, strict=False))
    task = partial(_write, job.source, Writer(job.files, record.parts[-1].job))
    for (number, _), (row, unreadable) in zip(orders, job.cluster.map(task, orders), strict=True):
        attached.rows[number : number + 1] = [row]
        attached.unreadable |= unreadable
    return attached


def stored_versions(job: Job, record: Record, damaged: Sequence[int] = ()) -> dict[str, int]:
    versions: dict[str, int] = {}
    for number, row in enumerate(record.attachments):
        if number not in damaged:
            table = pack_table(job.files, number, row)
            versions.update(zip(table.names(), table.numbers["version"].tolist(), strict=True))
    return versions


def unattached(job: Job, record: Record, listing: Listing, damaged: Sequence[int] = ()) -> Iterator[Item]:
    """The listing's attachments that no whole pack holds as they are now."""
    versions = stored_versions(job, record, damaged)
    items = (Item(*row) for row in listing.attachments)
    return (item for item in items if versions.get(item.name) != version_of(item))


def _cut(items: Iterable[Item]) -> Iterator[list[Item]]:
    group: list[Item] = []
    size = 0
    for item in items:
        group.append(item)
        size += item.size
        if size >= _PACK_BYTES or len(group) == _PACK_FILES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _write(source: Source, writer: Writer, order: tuple[int, list[Item]]) -> tuple[list[int], dict[str, str]]:
    number, items = order
    try:
        contents = list(source.read(items))
    except SourceChanged:  # a log beside the images must not fail the job
        contents = [_read_alone(source, item) for item in items]
    read = list(zip(items, contents, strict=True))
    data = pack(
        number,
        ((item.name, version_of(item), content) for item, content in read if isinstance(content, bytes)),
    )
    writer.check()
    writer.files.ensure(pack_key(number), data)
    writer.files.ensure(layout.metadata_key(layout.pack_array(number)), layout.blob_metadata(len(data)))
    return Table.parse(data).index_row, {
        item.name: str(cause) for item, cause in read if isinstance(cause, BadImage)
    }


def _read_alone(source: Source, item: Item) -> bytes | BadImage:
    try:
        (content,) = source.read([item])
    except SourceChanged:
        return BadImage("it changed while the job ran")
    return content
