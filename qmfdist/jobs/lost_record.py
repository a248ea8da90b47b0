"""Repairs a store whose root `zarr.json` is missing or damaged: from its copy, or else from its source.

A store of format 1 has no copy. But each shard carries a digest of all that decided its bytes, so a record
that is worked out again from the command and the source can be proved to be the lost one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.shards import cut
from qmfdist.jobs.compress.summary import Summary
from qmfdist.jobs.repair import NO_DAMAGE
from qmfdist.sources import Listing
from qmfdist.storage.ahead import ahead
from qmfdist.store import layout
from qmfdist.store.files import Files
from qmfdist.store.layout import DamagedError
from qmfdist.store.record import Record, read_copy, read_record
from qmfdist.store.writer import read_table

_WITNESSES = 100


class _OtherJob(Exception):
    """The shards were not written under the record that was worked out."""


def restore(files: Files) -> bool:
    """Whether the root was lost. If so, its copy has taken its place, where there is one."""
    try:
        read_record(files)
    except DamagedError:
        if copy := read_copy(files):
            files.write(layout.ROOT, copy.to_bytes())
        return True
    return False


def noted(summary: Summary) -> Summary:
    notes = [note for note in summary.notes if note != NO_DAMAGE]
    return replace(summary, repaired=[layout.ROOT, *summary.repaired], notes=notes)


def work_out(job: Job, start: Callable[[Job], Summary]) -> Summary:
    """Start the job as each release would have. `start` must call `prove` before it writes."""
    for candidate in _as_each_format(job):
        with suppress(_OtherJob):
            return start(candidate)
    raise QmfdistError(
        f"cannot repair {job.files}: it has no copy of its record, and this command would not have written "
        "its shards. Give --repair with the source, unchanged, and all the options that made the store. "
        "If the store was appended to, compress again with --overwrite"
    )


def _as_each_format(job: Job) -> Iterator[Job]:
    with suppress(UsageError):  # the command has an option that format 1 lacks
        codec = job.options.codec
        if job.settings.codec == "qmf":
            codec = replace(codec, options={"version": 1, **codec.options})
        settings = replace(job.options, codec=codec).settings()
        yield replace(job, source=job.source.for_format(1), settings=settings)
    yield job


def prove(job: Job, record: Record, listing: Listing) -> None:
    """Go on only if an intact shard is this record's, and none lies beyond those that it would write."""
    keys = (layout.parse_key(key) for key, _ in job.files.sizes())
    numbers = {int(key["number"]) for key in keys if key and key["group"] == layout.SHARDS}
    expected = sum(1 for _ in cut(listing, len(listing), record.settings.shard_size))

    def is_its_own(number: int) -> bool:
        with suppress(DamagedError):
            return read_table(job.files, number, record.parts[0].job) is not None
        return False

    if numbers and (max(numbers) >= expected or not any(ahead(is_its_own, sorted(numbers)[:_WITNESSES]))):
        raise _OtherJob
