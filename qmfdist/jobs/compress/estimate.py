"""A dry run: projects a job's size and time from a sample, and writes nothing."""

from collections.abc import Sequence

from qmfdist.jobs import sampling
from qmfdist.jobs.compress.calibrate import measure
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.shards import cut
from qmfdist.jobs.compress.summary import Summary
from qmfdist.sources import Item, Listing

_SAMPLE = 512
_TABLE_BYTES = 16
"""About what a shard's compressed table takes for an image with its name."""


def estimate(job: Job, listing: Listing, items: Sequence[Item], encoder: Encoder) -> Summary:
    """The figures of `items`, which are the listing or what an append would add of it."""
    size = seconds = bpp = 0.0
    skipped = 0
    if sample := sampling.sample(items, _SAMPLE):
        job.options.report("encoding a sample")
        rows = measure(job.cluster, job.images, encoder, sample)
        scale = len(items) / len(sample)
        size = float((rows["bytes"] + _TABLE_BYTES).sum()) * scale
        seconds = float(rows["seconds"].sum()) * scale / job.cluster.planned_threads
        bpp = float(8 * rows["bytes"].sum() / rows["pixels"].sum())
        bpp = encoder.rate.bpp if job.settings.bpp else bpp  # that comes from a larger sample
        skipped = round((len(sample) - len(rows)) * scale)
    return Summary(
        store=str(job.files),
        images=len(items),
        skipped=skipped,
        bpp=bpp,
        bytes_in=listing.total_bytes if items is listing else sum(item.size for item in items),
        bytes_out=round(size),
        codec=encoder.name,
        quality=encoder.rate.quality,
        classes=len(listing.label_counts),
        unlabelled=listing.unlabelled,
        unused_labels=listing.unused_labels,
        shards=sum(1 for _ in cut(items, len(items), job.settings.shard_size)),
        fit={},
        seconds=seconds,
        notes=list(listing.notes),
        warning=encoder.rate.warning(encoder.name, job.settings.bpp) if job.settings.bpp else None,
        dry_run=True,
    )
