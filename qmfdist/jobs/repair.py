"""Rebuilds the damaged parts of a finished store from its source, and nothing else."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

from qmfdist.errors import QmfdistError
from qmfdist.jobs.compress.attaching import attach
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.packing import Packer
from qmfdist.jobs.compress.shards import Batch, ShardTask, cut
from qmfdist.jobs.compress.summary import Summary
from qmfdist.jobs.verify import verify
from qmfdist.sources import Item, Listing, SourceChanged
from qmfdist.storage.scratch import database
from qmfdist.store import layout, writer
from qmfdist.store.attachments import pack_key
from qmfdist.store.columns import read_column, read_rows
from qmfdist.store.index import Index, Receipt
from qmfdist.store.layout import DamagedError
from qmfdist.store.reader import read_skips
from qmfdist.store.record import Part, Record, digest, read_model
from qmfdist.store.shard import Skip, Table, name_hashes

NO_DAMAGE = "Nothing was damaged."


@dataclass(frozen=True)
class _Order:
    """A shard to rebuild, and what it must come out as: None where that is not known, or not needed."""

    batch: Batch
    part: Part
    images: int | None
    crc: int | None


def repair(job: Job, record: Record) -> Summary:
    totals = record.totals
    assert totals
    files, damage = job.files, []
    for done, found in enumerate(verify(files, record, job.cluster.map)):
        damage += found
        job.options.report("checking shards", done, totals.shards)
    shards = [each.shard for each in damage if each.shard is not None]
    if not damage:
        return Summary.of(files, record, notes=[NO_DAMAGE])

    model = _model(job, record)
    writer.write_fixtures(files, model)
    scan = cache(partial(job.scan, record.classes))
    if shards:
        task = replace(job.task(record, job.encoder(record.rate, model)), max_errors=None)
        orders = _orders(job, record, scan(), shards)
        for done, _ in enumerate(
            job.cluster.map(partial(_rebuild, task, replace(record, classes=[])), orders), 1
        ):
            job.options.report("rebuilding shards", done, len(shards))
    described = {each.file for each in damage}
    record, notes = _attachments(job, record, described, scan)
    index = Index(files, record)
    for table in job.tables(record, totals.shards):
        index.add(Receipt.of(table))
        for key, metadata in writer.shard_metadata(table).items():
            if key in described:
                files.write(key, metadata)
    return Summary.of(
        files,
        index.commit(),
        shards_written=len(shards),
        repaired=[each.file for each in damage],
        notes=notes,
    )


def _attachments(
    job: Job, record: Record, damaged: set[str], scan: Callable[[], Listing]
) -> tuple[Record, list[str]]:
    """The record once its packs are whole, and what to tell the user."""
    for number, row in enumerate(record.attachments):
        if (key := layout.metadata_key(layout.pack_array(number))) in damaged:
            job.files.write(key, layout.blob_metadata(row[1]))
    packs = [number for number in range(len(record.attachments)) if pack_key(number) in damaged]
    if not packs:
        return record, []
    listing = scan()
    owners = {number: part for part in record.parts for number in part.plan.get("packs", ())}
    foreign = [number for number in packs if not _comes_from(job, record, listing, owners[number])]
    if foreign:
        advice = f"repair from {owners[foreign[0]].source['urls'][0]}, where they came from"
        lacking = SourceChanged(f"{job.source} lacks the files of {pack_key(foreign[0])}; {advice}")
        if own := [number for number in packs if number not in foreign]:
            mended = replace(record, attachments=attach(job, record, listing, own, foreign).rows)
            writer.publish(job.files, mended)
        raise lacking
    rows = attach(job, record, listing, packs).rows
    same = [(count, crc) for count, _, _, crc in rows] == [
        (count, crc) for count, _, _, crc in record.attachments
    ]
    changed = (
        "warning: the lost attachments were packed again as the source has them now, which is not as "
        "they were."
    )
    return replace(record, attachments=rows), [] if same else [changed]


def _comes_from(job: Job, record: Record, listing: Listing, owner: Part) -> bool:
    """Whether the job's source is the part's, or a copy of it."""
    urls, names = job.source.to_json()["urls"], {row[0] for row in listing.attachments}
    if not names:
        return False
    if any(part.source["urls"] == urls for part in record.parts):
        return bool(owner.source["urls"] == urls) or owner.listing == listing.digest
    return not names.isdisjoint(owner.plan.get("attachments", names))


def _model(job: Job, record: Record) -> bytes | None:
    try:
        return read_model(job.files, record)
    except DamagedError:
        model = job.choose_encoder(job.scan())[0].model
    if model is None or digest(model) != record.model:
        raise _beyond_repair(job, "the fitted model is lost, and the source no longer gives the same one")
    return model


def _orders(job: Job, record: Record, listing: Listing, shards: list[int]) -> Iterator[_Order]:
    """Each shard's items, found by the hashes of their names, or else by cutting the listing as before."""
    unchanged = listing.digest == record.parts[-1].listing
    try:
        rows = read_column(job.files, record, "shard_index")
        starts = rows[:, 0].cumsum() - rows[:, 0]
        wanted = database("CREATE TABLE sample (hash PRIMARY KEY, shard, place, position) WITHOUT ROWID")
        for shard in shards:
            hashes = read_rows(job.files, "name_hash", int(starts[shard]), rows.item(shard, 0)).view("<i8")
            samples = ((key, shard, place) for place, key in enumerate(hashes.tolist()))
            wanted.executemany("REPLACE INTO sample VALUES (?, ?, ?, NULL)", samples)
        notes: dict[int, list[Skip]] = {shard: [] for shard in shards}
        for shard, skip in read_skips(job.files, record):
            notes.get(shard, []).append(skip)
    except DamagedError:
        if not unchanged or len(record.parts) > 1:
            raise _beyond_repair(
                job, "both shards and the index are damaged, and the source has changed"
            ) from None
        for shard, group in enumerate(cut(listing, len(listing), record.settings.shard_size)):
            if shard in shards:
                yield _Order(Batch.of(shard, group), record.parts[0], None, None)
        return

    found = ((position, name_hashes([item.name]).view("<i8").item()) for position, item in enumerate(listing))
    wanted.executemany("UPDATE sample SET position = ? WHERE hash = ?", found)
    wanted.execute("CREATE INDEX in_order ON sample (shard, place)")
    for shard in shards:
        query = "SELECT position FROM sample WHERE shard = ? AND position IS NOT NULL ORDER BY place"
        items: list[Item] = [listing[position] for (position,) in wanted.execute(query, (shard,))]
        images, _, _, crc = rows[shard].tolist()
        if len(items) < images:
            raise SourceChanged(
                f"{job.source} lacks {images - len(items):,} of the images of {layout.shard_key(shard)}; "
                "repair from the source that they came from"
            )
        # The same files may give other bytes under a newer encoder. Other files must give the same bytes.
        part = record.part_of(shard)
        same_files = listing.digest == part.listing
        yield _Order(Batch.of(shard, items, notes[shard]), part, images, None if same_files else crc)


def _rebuild(task: ShardTask, record: Record, order: _Order) -> None:
    packer = Packer.of(task.packer.encoder, record, order.part)
    data = replace(task, packer=packer).build(order.batch, order.part.job)
    images, _, _, crc = Table.parse(data.shard).index_row
    if order.images not in (None, images) or order.crc not in (None, crc):
        raise SourceChanged(
            f"{task.images.source} no longer gives the images, labels and fields of "
            f"{layout.shard_key(order.batch.number)}, which was left as it is; repair from the source and "
            "the --labels that made it, or compress again with --overwrite"
        )
    task.writer.replace(order.batch.number, data)


def _beyond_repair(job: Job, reason: str) -> QmfdistError:
    return QmfdistError(f"cannot repair {job.files}: {reason}; compress again with --overwrite")
