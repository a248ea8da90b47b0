"""Fills a claimed store: has the workers write the last part's shards, and indexes all shards in order."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.jobs.compress.attaching import attach, unattached
from qmfdist.jobs.compress.changes import Changes
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.kept import KeptListing, discard, keep
from qmfdist.jobs.compress.shards import Batch, check_errors, cut
from qmfdist.jobs.compress.summary import Summary
from qmfdist.jobs.compress.understanding import plan_of
from qmfdist.sources import Listing
from qmfdist.storage.filesystem import StorageError
from qmfdist.store import writer
from qmfdist.store.index import Index, Receipt
from qmfdist.store.record import Record

_RATE_TOLERANCE = 0.03


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except StorageError as error:
        advice = "Finished shards are kept: once that is mended, run the same command again to resume."
        raise type(error)(f"{error}. {advice}") from error


@_resumable()
def fill(
    job: Job,
    record: Record,
    encoder: Encoder,
    listing: Listing,
    changes: Changes | None,
    resuming: bool,
    built: Collection[int] = (),
) -> Summary:
    """The last part holds the whole listing, or for an append its `changes`.

    `built` are the shards that this run has written already.
    """
    writer.keep_copy(job.files, record)
    writer.write_fixtures(job.files, encoder.model)
    first, items = record.parts[-1].first_shard, listing if changes is None else changes
    index = Index(job.files, record)
    for table in job.tables(record, first):
        index.add(Receipt.of(table))
    batches: Iterator[Batch] = (
        Batch.of(number, group, changes.withdrawals(group) if changes else ())
        for number, group in enumerate(cut(items, len(items), job.settings.shard_size), first)
    )
    identity = record.parts[-1].job, job.source.to_json()
    if not (listing.has_secrets or (resuming and KeptListing.read(job.files, *identity))):
        batches = keep(job.files, *identity, batches)
    done = reused = skipped = written = added = 0
    example = ""
    job.options.report("compressing", done, len(items))
    for receipt, was_there in job.cluster.map(job.task(record, encoder, resuming), batches):
        index.add(receipt)
        skips = [skip for skip in receipt.skips if skip.cause is not None]
        done, skipped = done + receipt.images + len(skips), skipped + len(skips)
        if was_there and receipt.number not in built:
            reused += receipt.images + len(skips)
        else:
            written, added = written + 1, added + receipt.images
        if skips:
            example = f"; the last is {skips[-1].name}: {skips[-1].cause}"
            check_errors(skipped, job.options.max_errors, skips[-1])
        job.options.report("compressing", done, len(items), reused)
    if not index.totals.images:
        raise QmfdistError(f"none of the images of {job.source} can be read{example}")
    attached = _attached(job, record, listing)
    writer.Writer(job.files, record.parts[-1].job).check()  # or the listing is another job's by now
    discard(job.files)
    record = index.commit(**attached)
    if resuming:  # an overwrite may have been stopped before it had deleted everything
        writer.remove_unused(job.files, record)
    return replace(summarise(job, record, listing, changes), shards_written=written, added=added)


def _attached(job: Job, record: Record, listing: Listing) -> dict[str, Any]:
    """The changes to the record, once the listing's attachments are in the store."""
    if record.format == 1:
        return {}
    attached, parts = attach(job, record, listing), list(record.parts)
    urls = job.source.to_json()["urls"]
    place = max((place for place, part in enumerate(parts) if part.source["urls"] == urls), default=-1)
    before, plan = parts[place].plan, plan_of(listing, attached.unreadable)
    plan.pop("placements", None)  # the shards have been written with the record's
    plan |= {"placements": True} if "placements" in before else {}
    packs = [*before.get("packs", ()), *range(len(record.attachments), len(attached.rows))]
    parts[place] = replace(parts[place], plan=plan | ({"packs": packs} if packs else {}))
    return {"attachments": attached.rows, "parts": parts}


def refresh_attachments(job: Job, record: Record, listing: Listing) -> Record:
    """An append that adds no image may still bring other files."""
    refreshed = replace(record, **_attached(job, record, listing))
    if refreshed.to_bytes() != record.to_bytes():
        writer.publish(job.files, refreshed)
    return refreshed


def note_unattached(summary: Summary, job: Job, record: Record, listing: Listing) -> Summary:
    """For a rerun, which writes nothing."""
    if not (names := [item.name for item in unattached(job, record, listing)]):
        return summary
    listed = ", ".join(names[:3] + ["..."] * (len(names) > 3))
    note = f"Not in the store as the source has them now: {listed}. --append attaches them."
    return replace(summary, notes=[*summary.notes, note])


def summarise(job: Job, record: Record, listing: Listing, changes: Changes | None = None) -> Summary:
    summary = Summary.of(job.files, record, notes=list(listing.notes))
    wanted = None if job.settings.keep_exact else job.settings.bpp  # untouched images have their own rate
    if wanted and abs(summary.bpp / wanted - 1) > _RATE_TOLERANCE:
        out_of_range = replace(record.rate, bpp=summary.bpp).warning(job.settings.codec, wanted)
        missed = f"the store has {summary.bpp:.3g} bpp, not the {wanted:g} that its quality was chosen for"
        summary = replace(summary, warning=out_of_range or missed)
    if changes is not None and changes.changed:
        note = f"Changed since they were stored, and left as they were stored: {changes.changed_names}"
        summary = replace(summary, changed=changes.changed, notes=[*summary.notes, note])
    return summary
