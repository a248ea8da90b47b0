"""`qmfdist audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import qmfdist
from qmfdist.retention.budget import points, span

from . import classifier, groups, options
from .output import ExitCode, print_fields, print_json, print_line, print_note, print_table, print_warning
from .progress import Meter, resumable

if TYPE_CHECKING:
    from qmfdist.retention.audit.result import AuditResult, Probe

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
    model: groups.Models,
    cluster: groups.Cluster,
    storage: options.StorageOptions = None,
) -> None:
    """Measure what a store's compression costs a model, or training on the store."""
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
    """The verdict, and for each model its figures and its worst classes and images."""
    print_line(result.verdict)
    for each in result.models or [result]:
        print_line(f"\n== {each.model} ==\n" if result.models else "")
        _print_model(each)


def _print_probe(probe: "Probe") -> None:
    trained = points(probe.top1_trained_drop), span(probe.top1_trained_drop_interval)
    decoded = points(probe.top1_decoded_drop), span(probe.top1_decoded_drop_interval)
    print_table(
        ["probe", "fitted on", "tested on", "top-1", "drop", "95% interval"],
        [
            ["original", "originals", "originals", f"{probe.top1_original:.1%}", None, None],
            ["trained", "decoded", "originals", f"{probe.top1_trained:.1%}", *trained],
            ["decoded", "decoded", "decoded", f"{probe.top1_decoded:.1%}", *decoded],
        ],
        text_columns=3,
    )
    print()
    if probe.hurt_classes:
        print_table(
            ["classes hurt most", "images", "original", "trained", "decoded"],
            [
                [
                    c.name,
                    c.images,
                    *(f"{top1:.1%}" for top1 in (c.top1_original, c.top1_trained, c.top1_decoded)),
                ]
                for c in probe.hurt_classes[:_SHOWN]
            ],
        )
        print()


def _print_model(result: "AuditResult") -> None:
    from qmfdist.retention.splits import describe_splits

    probe, near = result.probe, result.neighbours
    if probe:
        _print_probe(probe)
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
            "probe fitted on": probe
            and f"{probe.fitted_on}: {probe.fit_images:,} images, {probe.classes:,} classes",
            "probe tested on": probe and f"{probe.tested_on}: {probe.test_images:,} images",
            "embedding": probe and result.embedding,
            "neighbours kept": near
            and f"{near.kept:.1%} of each image's {near.count} nearest, among {near.images:,} images; "
            f"the nearest for {near.nearest_kept:.1%}",
            "agreement": None
            if not result.shows_own_answers or result.flipped is None
            else f"{result.agreement:.1%} ({result.flipped:,} flipped)",
            "KL divergence": _shown(result.kl_divergence if result.shows_own_answers else None, ".4f"),
            "embedding similarity": _shown(result.embedding_similarity, ".4f"),
            "PSNR": _shown(result.psnr, ".2f", " dB"),
            "SSIM": _shown(result.ssim, ".4f"),
            "rate": f"{result.bpp:.3f} bpp ({result.codec}, quality {result.quality:.3g})",
            "model": f"{result.model}, {result.precision} on {result.device}, in {result.runtime}",
            "restoration filter": "on" if result.restore else "off",
            "speed": _shown(result.images_per_second, ",.1f", " images/s"),
            "resumed": f"{result.resumed:,} images from an earlier run" if result.resumed else None,
            "from the cache": f"{result.cached:,} originals" if result.cached else None,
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
    if result.shows_own_answers and (flips := result.flipped_images[:_SHOWN]):
        print()
        print_table(
            [f"flipped ({len(flips)} of {result.flipped:,})", "label", "original", "decoded"],
            [[flip.name, flip.label, flip.predicted_original, flip.predicted_decoded] for flip in flips],
            text_columns=4,
        )


def _shown(value: float | None, form: str, unit: str = "") -> str | None:
    return None if value is None else f"{value:{form}}{unit}"
