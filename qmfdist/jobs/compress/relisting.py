"""A resumed job lists its source again, and meanwhile builds shards from the listing that the store kept.

Those shards may hold labels or files that the source no longer has, so they are marked as unproved. The
store is finished only if the new listing proves equal, and an append builds them again if it does not.
"""

import threading
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import takewhile

from qmfdist.errors import QmfdistError
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.kept import KeptListing, mark_unproved
from qmfdist.jobs.compress.shards import Batch, check_errors
from qmfdist.sources import Listing
from qmfdist.store import layout
from qmfdist.store.record import Record, read_model

GRACE = 1.0
"""Seconds in which a small source is listed, so that a change in it is refused before anything is written."""


class _Abandoned(Exception):
    pass


def relist(job: Job, record: Record, classes: Sequence[str]) -> tuple[Listing, set[int]]:
    """`Job.scan`, for a job that may be resuming this store; and the shards that were written meanwhile."""
    resumes = record.totals is None and not job.options.dry_run
    kept = resumes and KeptListing.read(job.files, record.parts[-1].job, job.source.to_json())
    if not kept:
        return job.scan(classes), set()
    listing, built = Future[Listing](), set[int]()
    listed, abandoned = 0, False

    def count(images: int) -> None:
        nonlocal listed
        listed = images
        if abandoned:
            raise _Abandoned

    def scan() -> None:
        try:
            listing.set_result(job.scan(classes, count))
        except BaseException as error:
            listing.set_exception(error)

    threading.Thread(target=scan, name="qmfdist-listing", daemon=True).start()
    try:
        if not wait([listing], GRACE).done:
            # Whatever fails here fails again after the listing, unless a change in the source explains it.
            with suppress(QmfdistError):
                _build(job, record, kept, listing, built)
        while not wait([listing], 0.5).done:
            job.options.report("listing", listed)
    finally:
        abandoned = True
    return listing.result(), built


def _build(job: Job, record: Record, kept: KeptListing, listing: "Future[Listing]", built: set[int]) -> None:
    """Until the new listing is there. Shards end nearly in order, so a bisection finds where to go on."""
    shards = kept.shards
    finished = bisect_left(shards, True, key=lambda n: job.files.size(layout.shard_key(n)) is None)
    if finished == len(shards):
        return
    mark_unproved(job.files, record.parts[-1].job, shards[finished])
    task = job.task(record, job.encoder(record.rate, read_model(job.files, record)), resuming=True)
    done = reused = kept.images_before[finished]
    total, skipped = kept.images_before[-1], 0
    job.options.report("compressing", done, total, reused)

    def batches() -> Iterator[Batch]:
        for batch in takewhile(lambda _: not listing.done(), kept.batches(shards[finished])):
            built.add(batch.number)  # now, since a task that fails hides the results of others
            yield batch

    for receipt, was_there in job.cluster.map(task, batches()):
        skips = [skip for skip in receipt.skips if skip.cause is not None]
        done, skipped = done + receipt.images + len(skips), skipped + len(skips)
        if was_there:
            reused += receipt.images + len(skips)
            built.remove(receipt.number)
        if skips:
            check_errors(skipped, job.options.max_errors, skips[-1])
        job.options.report("compressing", done, total, reused)
