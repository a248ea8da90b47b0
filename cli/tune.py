"""`qmfdist tune`."""

from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import qmfdist
from qmfdist.codecs import DEFAULT_CODEC
from qmfdist.models.defaults import TUNING_IMAGES
from qmfdist.retention.budget import points, span

from . import classifier, groups, options
from .output import ExitCode, format_bytes, plain, print_fields, print_json, print_table, print_warning
from .progress import Meter

if TYPE_CHECKING:
    from qmfdist.retention.tune.result import TuneResult

MaxDrop = Annotated[
    float,
    Option(
        "--max-drop",
        metavar="POINTS",
        help="The budget, in points of top-1 accuracy; with no labels, of changed predictions.",
    ),
]
Limit = Annotated[
    int, Option("--limit", metavar="N", min=2, help="Sample N images: half to search on, half to confirm.")
]


def tune(
    src: options.Source,
    *,
    max_drop: MaxDrop = 1.0,
    split: options.Split = None,
    limit: Limit = TUNING_IMAGES,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    codec: options.CodecName = DEFAULT_CODEC,
    effort: options.Effort = None,
    option: options.CodecOptions = None,
    geometry: groups.Geometry,
    source: groups.Source,
    restore: options.Restore = False,
    restore_weights: classifier.RestoreWeights = None,
    model: groups.Model,
    cluster: groups.Cluster,
) -> None:
    """Find the lowest quality that keeps accuracy within a budget."""
    with Meter() as meter:
        result = qmfdist.tune(
            src,
            max_drop,
            split=split,
            codec=codec,
            options=options.codec_options(option, effort),
            limit=limit,
            seed=seed,
            restore=restore_weights or restore,
            progress=meter,
            **source,
            **geometry,
            **model,
            **cluster,
        )
    for note in result.notes:
        print_warning(note)
    if as_json:
        print_json(result.to_json())
    else:
        print_tuning(result)
        if result.command:
            print(f"\nTo compress:\n  {plain(result.command)}")
    if not result.within_budget:
        raise typer.Exit(ExitCode.OVER_BUDGET)


def print_tuning(result: "TuneResult") -> None:
    """The verdict, each quality that was tried, and the projected size."""
    from qmfdist.retention.splits import describe_splits

    print(plain(result.verdict), end="\n\n")
    trials = sorted(result.trials, key=lambda trial: (trial.stage != "search", trial.quality))
    print_table(
        [
            "stage",
            "quality",
            "bpp",
            "images",
            "top-1 drop" if result.measure == "top1" else "changed",
            "95% interval",
        ],
        [
            [
                t.stage,
                f"{t.quality:g}",
                f"{t.bpp:.3f}",
                f"{t.images:,}",
                points(t.drop),
                span(t.drop_interval),
            ]
            for t in trials
        ],
    )
    print()
    print_fields(
        {
            "source": f"{result.images:,} images, {format_bytes(result.source_bytes)}",
            "splits measured": describe_splits(
                result.splits, result.search_images + result.confirmation_images
            ),
            "projected size": f"{format_bytes(result.projected_bytes)} at {result.bpp:.3f} bpp",
            "model": f"{result.model}, {result.precision} on {result.device}",
            "restoration filter": "on" if result.restore else "off",
        }
    )
