"""`qmfdist compress`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

import qmfdist
from qmfdist.codecs import CODEC_NAMES, DEFAULT_CODEC

from . import groups
from . import options as shared
from .audit import Csv, print_audit
from .output import (
    ExitCode,
    format_bytes,
    format_seconds,
    print_fields,
    print_json,
    print_note,
    print_warning,
)
from .progress import Meter, resumable
from .tune import print_tuning
from .understood import understood

if TYPE_CHECKING:
    from qmfdist.jobs.compress.summary import Summary

_CODEC_HELP = f"One of {', '.join(CODEC_NAMES)}. [default: {DEFAULT_CODEC}]"
_Codec = Annotated[str | None, Option("--codec", metavar="NAME", help=_CODEC_HELP)]
_Fit = Annotated[bool, Option("--fit", help="First fit qmf's model to a sample of these images.")]
_KeepExact = Annotated[
    list[str] | None,
    Option("--keep-exact", metavar="PATTERN", help="Store these images untouched. Repeatable."),
]
_ShardSize = Annotated[
    int | None, Option("--shard-size", metavar="N", help="Images in a shard. [default: up to 4096]")
]
_Overwrite = Annotated[bool, Option("--overwrite", help="Replace the qmfdist store that is there.")]
_Append = Annotated[bool, Option("--append", help="Add the source's new images after the stored ones.")]
_Repair = Annotated[bool, Option("--repair", help="Rebuild the store's damaged parts from the source.")]
_DryRun = Annotated[bool, Option("--dry-run", help="Print what was found and projected; write nothing.")]
_MaxErrors = Annotated[
    int | None, Option("--max-errors", metavar="N", help="Fail once more than N images were skipped.")
]
_ImageTimeout = Annotated[
    float, Option("--image-timeout", metavar="SECONDS", help="Skip an image that takes longer than this.")
]
_MaxDrop = Annotated[
    float | None,
    Option("--max-drop", metavar="POINTS", help="Tune the quality to cost at most this much top-1 accuracy."),
]
_Audit = Annotated[bool, Option("--audit", help="Audit the finished store with a classifier.")]
_Report = Annotated[
    Path | None,
    Option(
        "--report", metavar="FILE.html", help="Write a page: of the dataset for --dry-run, or of --audit."
    ),
]
_Limit = Annotated[int | None, Option("--limit", metavar="N", help="Tune and audit on a sample of N images.")]


def compress(
    src: shared.Source,
    store: shared.Store,
    *,
    codec: _Codec = None,
    quality: shared.Quality = None,
    bpp: shared.Bpp = None,
    effort: shared.Effort = None,
    option: shared.CodecOptions = None,
    fit: _Fit = False,
    geometry: groups.Geometry,
    source: groups.Source,
    keep_exact: _KeepExact = None,
    shard_size: _ShardSize = None,
    overwrite: _Overwrite = False,
    append: _Append = False,
    repair: _Repair = False,
    dry_run: _DryRun = False,
    max_errors: _MaxErrors = None,
    image_timeout: _ImageTimeout = 60,
    max_drop: _MaxDrop = None,
    audit: _Audit = False,
    report: _Report = None,
    csv: Csv = None,
    limit: _Limit = None,
    model: groups.Models,
    cluster: groups.Cluster,
    as_json: shared.Json = False,
) -> None:
    """Compress a dataset into a zarr store. Run it again to resume."""
    flags: dict[str, Any] = dict(locals())  # each is a keyword of the function, but for these:
    for name in ("src", "store", "option", "as_json", "source", "geometry", "model", "cluster"):
        del flags[name]
    flags |= source | geometry | model | cluster
    with resumable(), Meter() as meter:
        summary = qmfdist.compress(
            src, store, codec_options=shared.codec_options(option), progress=meter, **flags
        )
    if as_json:
        print_json(summary.to_json())
    else:
        if summary.tune:
            print_tuning(summary.tune)
            print()
        _print_summary(summary)
        if summary.audit:
            print()
            print_audit(summary.audit)
    if report and dry_run:
        print_note(f"Wrote {report}")
    for note in summary.notes:
        print_note(note)
    for result in filter(None, (summary.tune, summary.audit)):
        for note in result.notes:
            print_warning(note)
    if summary.audit and summary.audit.within_budget is False:
        raise typer.Exit(ExitCode.OVER_BUDGET)
    if not dry_run and (summary.skipped or summary.changed):
        raise typer.Exit(ExitCode.SKIPPED)


def describe_fit(parts: dict[str, Any]) -> str | None:
    gains = (
        f"{name} {part['gain']:+.1%} ({'kept' if part['kept'] else 'not kept'})"
        for name, part in parts.items()
    )
    return f"bytes saved on held-out images: {', '.join(gains)}" if parts else None


def describe_saving(facts: Mapping[str, Any]) -> str:
    """The bytes out. A ratio comes with its two factors: fewer pixels, and fewer bytes for each."""
    size, ratio = format_bytes(facts["bytes_out"]), facts["bytes_in"] / max(facts["bytes_out"], 1)
    if ratio < 1:
        return size
    if facts["pixels_in"] is None:
        return f"{size} ({ratio:.1f}× smaller, resizing included)"
    if facts["pixels_in"] == facts["pixels_out"]:
        return f"{size} ({ratio:.1f}× smaller)"
    fewer = facts["pixels_in"] / facts["pixels_out"]
    factors = f"{_times(fewer)} pixels from resizing, and {_times(ratio / fewer)} bytes a pixel"
    return f"{size} ({ratio:.1f}× smaller: {factors})"


def _times(ratio: float) -> str:
    return f"{ratio:.1f}× fewer" if ratio >= 1 else f"{1 / ratio:.1f}× more"


def _print_summary(summary: Summary) -> None:
    projected = "projected " if summary.dry_run else ""
    listed = "" if summary.dry_run or not summary.skipped else " (`qmfdist info` lists them)"
    print_fields(
        {
            "store": summary.store + " (dry run: nothing was written)" * summary.dry_run,
            "images": f"{summary.images:,}",
        },
        understood(vars(summary)),
        {
            "labels with no image": f"{summary.unused_labels:,}" if summary.unused_labels else None,
            f"{projected}skipped": f"{summary.skipped:,}{listed}",
            "codec": f"{summary.codec}, quality {summary.quality:.4g}",
            "fit": describe_fit(summary.fit),
            "bytes in": format_bytes(summary.bytes_in),
            f"{projected}bytes out": describe_saving(vars(summary)),
            f"{projected}bytes of fields": format_bytes(summary.field_bytes) if summary.fields else None,
            f"{projected}bpp": f"{summary.bpp:.3f}",
            "shards": f"{summary.shards:,}" + f" ({summary.shards_written:,} written now)" * (not projected),
            "added now": f"{summary.added:,} images" if 0 < summary.added < summary.images else None,
            "changed files": f"{summary.changed:,}" if summary.changed else None,
            "repaired": ", ".join(summary.repaired) or None,
            f"{projected}time": format_seconds(summary.seconds),
        },
    )
