"""The compress job: decides whether to start, resume, append, repair or refuse."""

import os
import time
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import count

from qmfdist.cluster.client import connect
from qmfdist.cluster.processes import HeadStart
from qmfdist.codecs import DEFAULT_CODEC
from qmfdist.codecs.registry import codec_class
from qmfdist.errors import UsageError
from qmfdist.jobs import lost_record
from qmfdist.jobs.compress.attaching import stored_versions
from qmfdist.jobs.compress.calibrate import any_readable
from qmfdist.jobs.compress.changes import Changes
from qmfdist.jobs.compress.estimate import estimate
from qmfdist.jobs.compress.fill import fill, note_unattached, refresh_attachments, summarise
from qmfdist.jobs.compress.inheriting import as_before, is_open_to_a_range, takes_range
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.kept import first_unproved, mark_proved
from qmfdist.jobs.compress.options import Options, differences
from qmfdist.jobs.compress.relisting import relist
from qmfdist.jobs.compress.summary import Summary
from qmfdist.jobs.compress.understanding import plan_of
from qmfdist.jobs.repair import repair
from qmfdist.jobs.verify import check_present
from qmfdist.sources import Listing, Source, SourceChanged
from qmfdist.sources.patterns import matcher
from qmfdist.store import layout, writer
from qmfdist.store.files import Files
from qmfdist.store.layout import DamagedError
from qmfdist.store.reader import Dataset
from qmfdist.store.record import (
    NotAStoreError,
    Part,
    Record,
    Settings,
    digest,
    read_model,
    read_record,
    scales,
)


def run_compress(store: str | os.PathLike[str], asked: Options) -> Summary:
    started = time.monotonic()
    source, files = asked.source, Files(store, asked.source.options)
    with nullcontext() if asked.dry_run else files.locked():
        root_was_lost = asked.repair and lost_record.restore(files)
        old, occupied = _existing(files, asked)
        deep_range = asked.geometry.to_json().get("range")
        if old and (asked.append or asked.repair) and deep_range and takes_range(old, deep_range):
            asked = replace(asked, geometry=replace(asked.geometry, range=None))
        else:
            deep_range = None
        existing = old.settings if old else None
        settings = asked.settings(existing if asked.append or asked.repair else None, existing)
        if old and old.settings != settings:
            if not asked.overwrite:
                raise UsageError(
                    f"{files} was made with other settings ({differences(old.settings, settings)}); "
                    "use the same ones, another store, or --overwrite"
                )
            old = None
        if old and (asked.append or asked.repair):
            source = as_before(source, old, asked.repair)
        with connect(asked.cluster, _head_start(source, files, settings)) as cluster:
            summary = _run(Job(source, files, asked, settings, cluster, deep_range), old, occupied)
    summary = lost_record.noted(summary) if root_was_lost else summary
    return summary if asked.dry_run else replace(summary, seconds=time.monotonic() - started)


def _head_start(source: Source, files: Files, settings: Settings) -> HeadStart:
    s3 = files.root.is_s3 or any(url.startswith("s3://") for url in source.urls)
    sandbox = ["qmfdist.jobs.compress.packing", codec_class(settings.codec).__module__]
    if settings.codec == DEFAULT_CODEC:
        sandbox += ["qmfdist.codecs.warm", "qmfdist.codecs.qmf.factors"]
    return HeadStart(["qmfdist.jobs.compress.shards", *["s3fs"] * s3], sandbox)


def _existing(files: Files, options: Options) -> tuple[Record | None, bool]:
    """The record that is there, if it can be read, and whether a store is there at all."""
    try:
        return read_record(files), True
    except DamagedError:
        if options.overwrite or options.repair:
            return None, True
        raise
    except NotAStoreError:
        if options.repair:
            raise
    if found := next(files.sizes(), None):
        with suppress(NotAStoreError):  # another job has begun just now
            return read_record(files), True
        raise UsageError(
            f"{files} holds files ({found[0]}) but is not a qmfdist store, and not even --overwrite "
            "deletes those; name a new or empty folder"
        )
    return None, False


def _run(job: Job, old: Record | None, occupied: bool) -> Summary:
    options = job.options
    if old and options.overwrite and (old.totals or len(old.parts) > 1 or old.format < layout.FORMAT_VERSION):
        old = None  # otherwise the same command, run again, resumes an overwrite
    if old is None and options.repair:
        return lost_record.work_out(job, lambda job: _start(job, job.scan(), occupied=True, proving=True))
    job = job.continuing(old) if old else job
    if old and old.totals and options.repair:
        return repair(job, old)
    known = old.classes if old and (options.append or len(old.parts) > 1) else ()
    listing, built = relist(job, old, known) if old else (job.scan(), set[int]())
    if (
        old
        and options.append
        and old.totals
        and old.totals.classes_used
        and listing.classes
        and not old.classes
    ):
        listing = job.scan(
            list(Dataset(job.files, old).classes)
        )  # its large, unnamed labels keep their places
    changed = old and (old.parts[-1].listing != listing.digest or old.classes != list(listing.classes))
    if old is None or (changed and options.overwrite):
        return _start(job, listing, occupied)
    if options.append and (changed or old.totals):
        return _append(job, old, listing)
    if changed:
        raise _source_changed(job, old, listing)
    if options.dry_run:
        return estimate(job, listing, listing, job.encoder(old.rate, read_model(job.files, old)))
    if old.totals:
        check_present(Dataset(job.files, old))
        return note_unattached(summarise(job, old, listing), job, old, listing)
    return _resume(job, old, listing, built)


def _start(job: Job, listing: Listing, occupied: bool, proving: bool = False) -> Summary:
    for pattern in job.settings.keep_exact:
        if not any(map(matcher([pattern]), (item.name for item in listing))):
            raise UsageError(
                f"--keep-exact {pattern} matches no image; their names are like {listing[0].name}"
            )
    job = job if job.source.reading.format1 else replace(job, range=None).with_range(listing)
    encoder, gains = job.choose_encoder(listing)
    if job.options.dry_run:
        return replace(estimate(job, listing, listing, encoder), fit=gains)
    model = digest(encoder.model) if encoder.model else None
    version = 1 if job.source.reading.format1 else layout.FORMAT_VERSION
    geometry = job.images.geometry
    scaler = geometry.scaler if geometry.scaler > 1 and geometry.scales else None
    empty = Record(
        job.settings, encoder.rate, [], [], model, gains, format=version, range=job.range, scaler=scaler
    )
    record = _with_part(job, replace(empty, counts_pixels=version > 1 and scales(job.settings)), listing, 0)
    if proving:
        lost_record.prove(job, record, listing)
    writer.claim(job.files, record, first=not occupied)
    if occupied and not proving:
        writer.remove_unused(job.files, record)
    return fill(job, record, encoder, listing, None, resuming=proving)


def _resume(job: Job, record: Record, listing: Listing, built: set[int]) -> Summary:
    last = record.parts[-1]
    mark_proved(job.files, last.job)
    try:
        encoder = job.encoder(record.rate, read_model(job.files, record))
    except DamagedError:
        if last.first_shard:
            raise
        return _start(job, listing, occupied=True)  # it was stopped before its model was written
    changes = None
    if last.first_shard:
        changes = Changes(job.tables(record, last.first_shard), listing, last.retries)
    return fill(job, record, encoder, listing, changes, resuming=True, built=built)


def _append(job: Job, old: Record, listing: Listing) -> Summary:
    kept = old.totals.shards if old.totals else _finished_shards(job, old)
    encoder = job.encoder(old.rate, read_model(job.files, old))
    changes = Changes(job.tables(old, kept), listing)
    stored_versions(job, old)  # a damaged pack must stop the job while the store can still be repaired
    if changes and is_open_to_a_range(old):
        job = job if job.range else job.with_range(changes)
        old = replace(old, range=job.range)
    # A skip's cause may have been a time limit or a permission. If none was, a rerun writes nothing.
    if retries := any_readable(job.cluster, job.images, encoder, changes.still_skipped):
        changes = Changes(job.tables(old, kept), listing, retry=True)
    if job.options.dry_run:
        return estimate(job, listing, changes, encoder)
    if old.totals and not changes:
        return summarise(job, refresh_attachments(job, old, listing), listing, changes)
    record = _with_part(job, old, listing, kept, retries)
    writer.claim(job.files, record, first=False)
    summary = fill(job, record, encoder, listing, changes, resuming=old.totals is None)
    if old.classes and (new := record.classes[len(old.classes) :]):
        note = f"New classes: {', '.join(new[:5])}" + f" and {len(new) - 5:,} more" * (len(new) > 5)
        summary = replace(summary, notes=[*summary.notes, note + "."])
    return summary


def _finished_shards(job: Job, record: Record) -> int:
    """How many shards of an unfinished store are there before the first that is missing or unproved."""
    last = record.parts[-1]
    unproved = first_unproved(job.files, last.job)
    for number in count(last.first_shard):
        if number == unproved:
            break
        try:
            writer.read_table(job.files, number, last.job)
        except DamagedError:
            break
    return number


def _with_part(job: Job, record: Record, listing: Listing, first_shard: int, retries: bool = False) -> Record:
    """The record of a job that adds the listing's images from this shard on."""
    earlier = [part for part in record.parts if part.first_shard < first_shard]
    splits = list(dict.fromkeys([*record.splits, *listing.splits]))
    record = replace(
        record, classes=list(listing.classes), splits=splits, parts=earlier, totals=None, columns={}
    )
    identity = record.job_after(listing.digest, first_shard, retries)
    part = Part(
        job.source.to_json(),
        listing.digest,
        identity,
        first_shard,
        listing.unused_labels,
        retries,
        plan_of(listing),
    )
    return replace(record, parts=[*earlier, part])


def _source_changed(job: Job, old: Record, listing: Listing) -> SourceChanged:
    what = f" ({Changes(job.tables(old, old.totals.shards), listing).describe()})" if old.totals else ""
    return SourceChanged(
        f"the source {job.source} has changed since the job of {job.files} began{what}; "
        "--append keeps what is stored and adds the new images, and --overwrite starts again"
    )
