"""qmfdist compare."""

from pathlib import Path
from typing import Annotated

from typer import Option

from qmfdist.cluster.settings import ClusterSettings

from . import contest, groups
from . import options as o
from .output import print_json, print_line, print_note, print_table, print_warning
from .progress import Meter


def compare(
    src: o.Source,
    *,
    codec: contest.Codecs = None,
    option: contest.Sweeps = None,
    effort: contest.Efforts = None,
    bpp: Annotated[
        list[str] | None,
        Option(
            "--bpp", metavar="RATE,...", help="The rates of the tables. [default: round ones in the range]"
        ),
    ] = None,
    bd_range: Annotated[
        str, Option("--range", metavar="LOW,HIGH", help="The rates that the curves and BD-rates cover.")
    ] = "0.15,1.5",
    anchor: Annotated[
        str | None,
        Option("--anchor", metavar="CODEC", help="What BD-rates are shown against. [default: the first]"),
    ] = None,
    points: Annotated[
        int,
        Option("--points", metavar="N", min=2, max=64, help="About how many encodes make an image's curve."),
    ] = 6,
    geometry: groups.ComparedGeometry,
    limit: contest.SampleSize = 500,
    seed: o.Seed = 0,
    accuracy: Annotated[
        bool, Option("--accuracy", help="Run a classifier at each --bpp. Needs torch.")
    ] = False,
    change: Annotated[
        list[str] | None,
        Option(
            "--change",
            metavar="MODEL",
            help="Compare sizes at an equal change in this model's output. Repeatable. Needs torch.",
        ),
    ] = None,
    source: groups.Source,
    model: groups.Model,
    restore: Annotated[
        bool, Option("--restore", help="Add a filtered curve for each codec that has a filter. Needs torch.")
    ] = False,
    restore_weights: Annotated[
        list[Path] | None,
        Option(
            "--restore-weights",
            metavar="FILE",
            help="Add a curve with a filter of train-restore. Repeatable.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        Option("--report", metavar="FILE", help="Write an HTML page of curves, tables and crops."),
    ] = None,
    picture_bpp: Annotated[
        float, Option("--picture-bpp", metavar="RATE", help="The rate of the page's crops.")
    ] = 0.25,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Write the curves as PNG, SVG or PDF.")
    ] = None,
    csv: Annotated[
        Path | None, Option("--csv", metavar="FILE", help="Write a row for each codec and rate.")
    ] = None,
    per_image: Annotated[
        Path | None, Option("--per-image", metavar="FILE", help="Write every measurement as CSV.")
    ] = None,
    cluster: groups.Cluster,
    json: o.Json = False,
) -> None:
    """Compare codecs: quality and accuracy against bpp."""
    from qmfdist.cluster.client import connect
    from qmfdist.comparison.compare import api, plots
    from qmfdist.comparison.compare import report as page
    from qmfdist.comparison.compare.entrant import make_entrants
    from qmfdist.comparison.compare.verdict import findings
    from qmfdist.jobs.selection import Selection
    from qmfdist.models.classifier import classifier_spec
    from qmfdist.reports.figures import check_figure_name
    from qmfdist.sources import Geometry, Source
    from qmfdist.storage.outputs import check_writable

    check_writable(report, plot, csv, per_image)
    check_figure_name(plot)
    specs = contest.specs(codec or list(api.DEFAULT_CODECS), option, effort)
    classifier = classifier_spec(**model)
    running = {key: value for key, value in model.items() if key != "model"}
    plan = api.Plan(
        make_entrants(specs, restore, restore_weights or (), classifier.device),
        anchor,
        contest.rates([bd_range], "--range"),
        contest.rates(bpp, "--bpp"),
        points,
        classifier if accuracy else None,
        picture_bpp if report else None,
        [classifier_spec(name, **running) for name in dict.fromkeys(change or ())],
    )
    selection = Selection.draw(Source.parse(src, **source), Geometry(**geometry), limit, seed)
    with Meter() as meter, connect(ClusterSettings(**cluster)) as connected:
        result = api.compare(connected, selection, plan, meter)

    for note in result.notes:
        print_warning(note)
    if json:
        print_json(result.to_json())
    else:
        print_line(page.heading(result))
        for finding in findings(result):
            print_line(f"{finding.headline}. {finding.detail}")
        for table in page.summary_tables(result):
            print_line(f"\n{table.title}")
            print_table(table.header, table.rows)
        print_line(f"\n{page.QUALITY_LEGEND}")
    if csv:
        result.write_table(csv)
    if per_image:
        result.write_points(per_image)
    if plot:
        plots.write_plot(result, plot)
    if report:
        page.write_report(result, report)
    if written := [str(path) for path in (report, plot, csv, per_image) if path]:
        print_note(f"Wrote {', '.join(written)}")
    contest.finish(result.skipped)
