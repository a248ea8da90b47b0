"""`qmfdist tune`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import qmfdist
from qmfdist.codecs import DEFAULT_CODEC
from qmfdist.models.defaults import TUNING_IMAGES
from qmfdist.retention.budget import points, span

from . import classifier, groups, options
from .output import (
    ExitCode,
    format_bytes,
    plain,
    print_fields,
    print_json,
    print_note,
    print_table,
    print_warning,
)
from .progress import Meter

if TYPE_CHECKING:
    from qmfdist.retention.tune.result import Trial, TuneResult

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
Sizes = Annotated[
    str | None,
    Option("--sizes", metavar="N,...", help="Choose the short side too, from such as 224,256,384,own."),
]
Report = Annotated[
    Path | None,
    Option("--report", metavar="FILE.html", help="Write a page that plots bytes against accuracy."),
]


def tune(
    src: options.Source,
    *,
    max_drop: MaxDrop = 1.0,
    sizes: Sizes = None,
    report: Report = None,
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
    model: groups.Models,
    cluster: groups.Cluster,
) -> None:
    """Find the lowest quality that keeps accuracy within a budget."""
    with Meter() as meter:
        result = qmfdist.tune(
            src,
            max_drop,
            sizes=sizes,
            report=report,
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
    if report:
        print_note(f"Wrote {report}")
    if not result.within_budget:
        raise typer.Exit(ExitCode.OVER_BUDGET)


def print_tuning(result: "TuneResult") -> None:
    """The verdict, each setting that was tried, the frontier, and the projected size."""
    from qmfdist.retention.splits import describe_splits

    print(plain(result.verdict), end="\n\n")
    _print_trials(result, result.sorted_trials, "stage", [trial.stage for trial in result.sorted_trials])
    if result.frontier:
        marks = [
            "chosen size"
            if result.within_budget and t.size == result.size
            else "within"
            if t.within_budget
            else "over"
            for t in result.frontier
        ]
        _print_trials(result, result.frontier, "frontier", marks)
    if len(result.models) > 1:
        print_table(
            ["in the confirmation", "measure", "drop", "95% interval"],
            [
                [each.model, each.measure, points(each.drop), span(each.drop_interval)]
                for each in result.models
            ],
            text_columns=2,
        )
        print()
    probe, models = result.probe, ", ".join(each.model for each in result.models)
    print_fields(
        {
            "source": f"{result.images:,} images, {format_bytes(result.source_bytes)}",
            "splits measured": describe_splits(
                result.splits, result.search_images + result.confirmation_images
            ),
            "probe fitted on": probe and f"{probe.fitted_on}: {probe.fit_images:,} images",
            "probe tested on": probe and probe.tested_on,
            "projected size": f"{format_bytes(result.projected_bytes)} at {result.bpp:.3f} bpp",
            "model": f"{models}, {result.precision} on {result.device}",
            "restoration filter": "on" if result.restore else "off",
        }
    )


def _print_trials(result: "TuneResult", trials: Sequence["Trial"], title: str, marks: Sequence[str]) -> None:
    from qmfdist.retention.cost import MEASURES
    from qmfdist.retention.tune.result import size_name

    measure = MEASURES[result.measure] if len(result.models) == 1 else "worst drop"
    columns = {
        title: marks,
        "size": [size_name(trial.size) for trial in trials] if result.frontier else [],
        "quality": [f"{trial.quality:g}" for trial in trials],
        "bpp": [f"{trial.bpp:.3f}" for trial in trials],
        "store": [format_bytes(trial.projected_bytes) for trial in trials],
        "images": [f"{trial.images:,}" for trial in trials],
        measure: [points(trial.drop) for trial in trials],
        "95% interval": [span(trial.drop_interval) for trial in trials],
    }
    shown = {name: cells for name, cells in columns.items() if cells}
    print_table(list(shown), zip(*shown.values(), strict=True))
    print()
