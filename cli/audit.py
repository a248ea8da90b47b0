"""`qmfdist audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import qmfdist
from qmfdist.retention.budget import points, span

from . import classifier, groups, options
from .output import ExitCode, plain, print_fields, print_json, print_note, print_table, print_warning
from .progress import Meter, resumable

if TYPE_CHECKING:
    from qmfdist.retention.audit.result import AuditResult

_SHOWN = 5

Originals = Annotated[
    list[str] | None,
    Option("--source", metavar="SRC", help="The originals, if they are not where the store recorded."),
]
NoOriginals = Annotated[
    bool, Option("--no-originals", help="Measure only the decoded images' accuracy, in half the time.")
]
MaxDrop = Annotated[
    float | None, Option("--max-drop", metavar="POINTS", help="Exit with 4 if top-1 accuracy falls by more.")
]
Csv = Annotated[Path | None, Option("--csv", metavar="FILE", help="Write one row for each image.")]
Report = Annotated[Path | None, Option("--report", metavar="FILE.html", help="Write a self-contained page.")]


def audit(
    store: options.Store,
    *,
    split: options.Split = None,
    source: Originals = None,
    no_originals: NoOriginals = False,
    limit: options.Limit = None,
    seed: options.Seed = 0,
    max_drop: MaxDrop = None,
    report: Report = None,
    csv: Csv = None,
    as_json: options.Json = False,
    restore: options.Restore = False,
    restore_weights: classifier.RestoreWeights = None,
    model: groups.Model,
    cluster: groups.Cluster,
    storage: options.StorageOptions = None,
) -> None:
    """Measure what a store's compression costs a classifier."""
    with resumable(), Meter() as meter:
        result = qmfdist.audit(
            store,
            source or None,
            split=split,
            originals=not no_originals,
            limit=limit,
            seed=seed,
            max_drop=max_drop,
            restore=restore_weights or restore,
            csv=csv,
            report=report,
            storage_options=options.storage_options(storage),
            progress=meter,
            **model,
            **cluster,
        )
    for note in result.notes:
        print_warning(note)
    if as_json:
        print_json(result.to_json())
    else:
        print_audit(result)
    for path in filter(None, (csv, report)):
        print_note(f"Wrote {path}")
    if result.within_budget is False:
        raise typer.Exit(ExitCode.OVER_BUDGET)


def print_audit(result: "AuditResult") -> None:
    """The verdict, the figures, and the worst classes and images."""
    from qmfdist.retention.splits import describe_splits

    print(plain(result.verdict), end="\n\n")
    accuracies = [
        ("top-1", result.top1_original, result.top1_decoded, result.top1_drop, result.top1_drop_interval),
        ("top-5", result.top5_original, result.top5_decoded, result.top5_drop, result.top5_drop_interval),
    ]
    if result.labelled:
        rows = [
            [
                name,
                _shown(before, ".1%"),
                _shown(after, ".1%"),
                None if drop is None else points(drop),
                ends and span(ends),
            ]
            for name, before, after, drop, ends in accuracies
        ]
        print_table(["", "original", "decoded", "drop", "95% interval"], rows)
        print()
    sampled = f" of {result.store_images:,}" if result.images < result.store_images else ""
    labelled = f", {result.labelled:,} labelled" if 0 < result.labelled < result.images else ""
    print_fields(
        {
            "images": f"{result.images:,}{sampled}{labelled}",
            "splits": describe_splits(result.splits, result.images),
            "agreement": None
            if result.flipped is None
            else f"{result.agreement:.1%} ({result.flipped:,} flipped)",
            "KL divergence": _shown(result.kl_divergence, ".4f"),
            "embedding similarity": _shown(result.embedding_similarity, ".4f"),
            "PSNR": _shown(result.psnr, ".2f", " dB"),
            "SSIM": _shown(result.ssim, ".4f"),
            "rate": f"{result.bpp:.3f} bpp ({result.codec}, quality {result.quality:.3g})",
            "model": f"{result.model}, {result.precision} on {result.device}",
            "restoration filter": "on" if result.restore else "off",
            "speed": _shown(result.images_per_second, ",.1f", " images/s"),
            "resumed": f"{result.resumed:,} images from an earlier run" if result.resumed else None,
        }
    )
    if result.hurt_classes:
        print()
        print_table(
            ["classes hurt most", "images", "original", "decoded"],
            [
                [c.name, c.images, f"{c.top1_original:.1%}", f"{c.top1_decoded:.1%}"]
                for c in result.hurt_classes[:_SHOWN]
            ],
        )
    if flips := result.flipped_images[:_SHOWN]:
        print()
        print_table(
            [f"flipped ({len(flips)} of {result.flipped:,})", "label", "original", "decoded"],
            [[flip.name, flip.label, flip.predicted_original, flip.predicted_decoded] for flip in flips],
            text_columns=4,
        )


def _shown(value: float | None, form: str, unit: str = "") -> str | None:
    return None if value is None else f"{value:{form}}{unit}"
