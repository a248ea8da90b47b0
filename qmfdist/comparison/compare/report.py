"""A comparison as tables of text, for the terminal and the page alike, and the page itself."""

from pathlib import Path
from typing import Any, NamedTuple

from qmfdist.comparison.compare.plots import TITLES, change_uri, classifier_metrics, plot_uri
from qmfdist.comparison.compare.result import Comparison
from qmfdist.comparison.compare.verdict import findings
from qmfdist.reports.page import image_uri, write_page


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    explanation: str = ""
    """What the page says under the title."""


_MEANINGS = {
    "psnr": "How near the pixels are to the original's, at a rate in bits per pixel (bpp). Higher is better.",
    "ssim": "How near the local structure is to the original's, from 0 to 1. Higher is better.",
}
_SIZES = "Negative is smaller, and ± is the standard error."


def _cell(
    value: float | None, error: float | None, digits: int, scale: float = 1, sign: str = "", unit: str = ""
) -> str:
    if value is None:
        return "-"
    return f"{scale * value:{sign}.{digits}f}{unit}" + (
        "" if error is None else f" ± {scale * error:.{digits}f}"
    )


def heading(comparison: Comparison) -> str:
    count, available = len(comparison.points), comparison.selection.available
    images = (
        f"{count:,} of {available:,} images" if count < available else f"{count:,} image{'s' * (count > 1)}"
    )
    geometry = comparison.selection.geometry.to_json().items()
    shape = "".join(f", {name.replace('_', ' ')} {value}" for name, value in geometry if value)
    filtered = "on for the curves marked +restore" if comparison.restored else "off"
    return f"{images} of {comparison.selection.source}{shape}. The restoration filter is {filtered}."


def quality_table(comparison: Comparison, metric: str) -> Table:
    rows = {label: [label] for label in comparison.labels}
    for row in comparison.table:
        cell = _cell(row[metric], row[f"{metric}_error"], 2 if metric == "psnr" else 3)
        rows[row["codec"]].append(cell + ("*" if (row["reached"] or 1) < 1 - 1e-6 else ""))
    return Table(
        TITLES[metric],
        ["codec", *(f"at {bpp:g} bpp" for bpp in comparison.rates)],
        list(rows.values()),
        _MEANINGS[metric],
    )


QUALITY_LEGEND = (
    "± is the standard error over images. A dash: the codec does not reach that rate. A star: some images "
    "cannot, and stay at their own nearest rate while the others make up the mean."
)


def _bd_cell(comparison: Comparison, label: str, anchor: str, metric: str) -> str:
    if label == anchor:
        return ""
    found = comparison.bd_rates[label][anchor][metric]
    partial = f" ({found['images']:,} images)" if 0 < found["images"] < len(comparison.points) else ""
    return _cell(found["percent"], found["error"], 1, sign="+", unit="%") + partial


def _bd_span(comparison: Comparison) -> str:
    return "(BD-rate, {:g} to {:g} bpp)".format(*comparison.bd_range)


def anchor_table(comparison: Comparison) -> Table:
    """Both directions, since 50% larger is 33% smaller."""
    anchor, metrics = comparison.anchor, ("psnr", "ssim")
    header = [
        f"{whose} size at equal {metric.upper()}" for whose in ("its", f"{anchor}'s") for metric in metrics
    ]
    rows = [
        [
            label,
            *(_bd_cell(comparison, *pair, m) for pair in ((label, anchor), (anchor, label)) for m in metrics),
        ]
        for label in comparison.labels
        if label != anchor
    ]
    explanation = (
        f"First each codec's files against those of {anchor}, then the other way round. {_SIZES} Each image "
        "is compared where its two curves overlap, and the images' ratios are averaged geometrically."
    )
    return Table(f"File size against {anchor} {_bd_span(comparison)}", ["codec", *header], rows, explanation)


def pairs_table(comparison: Comparison) -> Table:
    labels = comparison.labels
    rows = [[label, *(_bd_cell(comparison, label, anchor, "psnr") for anchor in labels)] for label in labels]
    header = ["size of", *(f"against {label}" for label in labels)]
    return Table(f"File size at equal PSNR, for every pair {_bd_span(comparison)}", header, rows, _SIZES)


def accuracy_table(comparison: Comparison) -> Table | None:
    if not (accuracy := comparison.accuracy):
        return None
    metrics = classifier_metrics(comparison)
    names = {
        "top1": "top-1 right, %",
        "top5": "top-5 right, %",
        "agreement": "same answer, %",
        "kl_divergence": "KL divergence",
    }

    def cells(row: dict[str, Any]) -> list[str]:
        forms = ((3, 1) if metric == "kl_divergence" else (1, 100) for metric in metrics)
        return [
            _cell(row.get(m), row.get(f"{m}_error"), *form) for m, form in zip(metrics, forms, strict=True)
        ]

    rows = [["originals", "", "", *cells(accuracy.original())]] if "top1" in metrics else []
    for row in accuracy.rows():
        limit = "" if row["in_range"] else "lowest " if row["bpp"] > row["target_bpp"] else "highest "
        rows.append([row["codec"], f"{limit}{row['bpp']:.3f}", f"{row['psnr']:.2f}", *cells(row)])
    title = f"{accuracy.model.name} in {accuracy.model.precision}, with all images at one setting"
    explanation = (
        "The same answer is the model's first choice on the original. KL divergence is how far its "
        "probabilities moved, in nats: lower is better. A rate marked lowest or highest is the codec's end."
    )
    return Table(
        title,
        ["codec", "bits per pixel", "PSNR, dB", *(names[metric] for metric in metrics)],
        rows,
        explanation,
    )


def change_table(comparison: Comparison) -> Table | None:
    if not comparison.changes:
        return None
    anchor, rows = comparison.anchor, []
    others = [label for label in comparison.labels if label != anchor]
    for change in comparison.changes:
        sizes = (change.size_against(label, anchor) for label in others)
        cells = [_cell(size["percent"], size["error"], 1, sign="+", unit="%") for size in sizes]
        rows.append([f"{change.model}, {change.output}", *cells])
    title = f"Size against {anchor} at an equal change in a model's output"
    explanation = f"{_SIZES} A dash: the curves do not overlap."
    return (
        Table(title, ["model", *(f"size of {label}" for label in others)], rows, explanation)
        if others
        else None
    )


def summary_tables(comparison: Comparison) -> list[Table]:
    tables = [quality_table(comparison, "psnr"), quality_table(comparison, "ssim"), anchor_table(comparison)]
    return [
        table
        for table in (*tables, accuracy_table(comparison), change_table(comparison))
        if table and table.rows
    ]


def write_report(comparison: Comparison, path: Path) -> None:
    def plots(metrics: list[str]) -> dict[str, str]:
        return {TITLES[metric]: plot_uri(comparison, metric) for metric in metrics}

    write_page(
        path,
        "compare.html",
        comparison=comparison,
        heading=heading(comparison),
        findings=findings(comparison),
        quality_plots=plots(["psnr", "ssim"]),
        quality_tables=[quality_table(comparison, metric) for metric in ("psnr", "ssim")],
        quality_legend=QUALITY_LEGEND,
        anchor_table=anchor_table(comparison),
        pairs_table=pairs_table(comparison),
        accuracy_plots=plots(classifier_metrics(comparison)),
        accuracy_table=accuracy_table(comparison),
        change_table=change_table(comparison),
        change_plots={
            each.model + ", " + each.output: change_uri(comparison, each) for each in comparison.changes
        },
        image_uri=image_uri,
    )
