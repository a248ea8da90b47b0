"""A dry run: projects a job's size and time from a sample, and writes nothing."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from qmfdist.errors import QmfdistError
from qmfdist.jobs import sampling
from qmfdist.jobs.compress import understanding
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.compress.job import Job
from qmfdist.jobs.compress.packing import Packer
from qmfdist.jobs.compress.shards import cut
from qmfdist.jobs.compress.summary import Summary
from qmfdist.jobs.images import Images
from qmfdist.sources import BadImage, Item, Listing
from qmfdist.store.blocks import pack_fields

_SAMPLE = 512
_TABLE_BYTES = 16
"""About what a shard's compressed table takes for an image with its name."""


class DryRun(NamedTuple):
    """What `Options.on_dry_run` gets, while the cluster and the listing are still there."""

    job: Job
    listing: Listing
    items: Sequence[Item]
    packer: Packer
    skipped: dict[str, str]
    """The sampled images that cannot be stored, with the causes."""
    summary: Summary


def estimate(job: Job, listing: Listing, items: Sequence[Item], encoder: Encoder) -> Summary:
    """The figures of `items`, which are the listing or what an append would add of it."""
    sums: Counter[str] = Counter()
    remarks: Counter[str] = Counter()
    sample = sampling.sample(items, _SAMPLE)
    placements = "placements" in understanding.plan_of(listing)
    keep_exact, format1 = tuple(job.settings.keep_exact), job.source.reading.format1
    packer = Packer(encoder, keep_exact, placements, format1, counts_pixels=True)
    skipped: dict[str, str] = {}
    if sample:
        job.options.report("encoding a sample")
        for more, seen, causes in job.cluster.map(
            partial(_measure, job.images, packer), sampling.tasks(sample)
        ):
            sums.update(more)
            remarks.update(seen)
            skipped |= causes
        if not sums["images"]:
            name, cause = next(iter(skipped.items()))
            raise QmfdistError(
                f"none of {len(sample):,} sampled images can be read; the first is {name}: {cause}"
            )
    scale = len(items) / max(len(sample), 1)
    bpp = 8 * sums["bytes"] / max(sums["pixels"], 1)
    facts: dict[str, Any] = understanding.of_listing(listing) | {
        "classes": len(listing.label_counts),
        "skipped": round((len(sample) - sums["images"]) * scale),
        "field_bytes": round(sums["field_bytes"] * scale),
        "range": job.images.geometry.to_json().get("range"),
        "remarks": {remark: round(count * scale) for remark, count in remarks.items()},
    }
    attached = understanding.plan_of(listing).get("attachments", ())
    summary = Summary(
        store=str(job.files),
        images=len(items),
        bpp=encoder.rate.bpp if sample and job.settings.bpp else bpp,  # that comes from a larger sample
        bytes_in=listing.total_bytes if items is listing else sum(item.size for item in items),
        bytes_out=round((sums["bytes"] + _TABLE_BYTES * sums["images"]) * scale),
        pixels_in=round(sums["source_pixels"] * scale),
        pixels_out=round(sums["pixels"] * scale),
        codec=encoder.name,
        quality=encoder.rate.quality,
        unlabelled=listing.unlabelled,
        unused_labels=listing.unused_labels,
        shards=sum(1 for _ in cut(items, len(items), job.settings.shard_size)),
        fit={},
        seconds=sums["microseconds"] / 1e6 * scale / job.cluster.planned_threads,
        notes=[*listing.notes, *understanding.remarks(facts, attached)],
        warning=encoder.rate.warning(encoder.name, job.settings.bpp) if job.settings.bpp else None,
        dry_run=True,
        **facts,
    )
    if job.options.on_dry_run:
        job.options.on_dry_run(DryRun(job, listing, items, packer, skipped, summary))
    return summary


def _measure(
    images: Images, packer: Packer, items: Sequence[Item]
) -> tuple[dict[str, int], Counter[str], dict[str, str]]:
    """The sums over some items, their remarks, and the cause of each that cannot be stored."""
    images.prepare(packer, whole=True)
    start = time.perf_counter()
    results = [result for _, result in images.apply_whole(packer, items)]
    stored = [result for result in results if not isinstance(result, BadImage)]
    sums = {
        "images": len(stored),
        "bytes": sum(len(each.data) for each in stored),
        "pixels": sum(each.height * each.width for each in stored),
        "source_pixels": sum(each.source_pixels for each in stored),
        "field_bytes": len(pack_fields([each.values for each in stored])[1]),
        "microseconds": round(1e6 * (time.perf_counter() - start)),
    }
    causes = {
        item.name: str(bad) for item, bad in zip(items, results, strict=True) if isinstance(bad, BadImage)
    }
    return sums, Counter(remark for each in stored for remark in each.remarks), causes
