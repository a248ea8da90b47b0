"""The curves of a comparison. A codec keeps its colour in every plot, and is dashed when filtered."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qmfdist.comparison.compare.accuracy import Accuracy
from qmfdist.comparison.compare.change import Change
from qmfdist.comparison.compare.curves import distinct, loess
from qmfdist.comparison.compare.entrant import RESTORED
from qmfdist.comparison.compare.pchip import Pchip
from qmfdist.comparison.compare.result import Comparison
from qmfdist.reports.figures import save_figure
from qmfdist.reports.page import COLOURS, figure, figure_uri

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TITLES = {
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "top1": "Top-1 accuracy (%)",
    "top5": "Top-5 accuracy (%)",
    "agreement": "Same answer as on the original (%)",
    "kl_divergence": "KL divergence from the original (nats)",
}
_DASHES = ("-", "-.", ":")  # for when the colours run out


def classifier_metrics(comparison: Comparison) -> list[str]:
    if not comparison.accuracy:
        return []
    labelled = comparison.accuracy.original()["top1"] is not None
    return [*(["top1", "top5"] if labelled else []), "agreement", "kl_divergence"]


def plot_uri(comparison: Comparison, metric: str) -> str:
    with figure(5.2, 3.5 + 0.1 * len(comparison.labels)) as plot:
        _draw(plot, comparison, [metric])
        return figure_uri(plot)


def change_uri(comparison: Comparison, change: Change) -> str:
    with figure(5.2, 3.5 + 0.1 * len(comparison.labels)) as plot:
        axes = plot.subplots()
        for label, style in _styles(comparison.labels).items():
            axes.plot(*change.curve(label), marker="o", markersize=3.5, **style)
        axes.set(xscale="log", xlabel="Bits per pixel", ylabel=f"Mean root of the change: {change.output}")
        axes.set_title(Path(change.model).name, parse_math=False)
        axes.set_ylim(bottom=0)
        _mark_rates(axes)
        _add_legend(plot)
        return figure_uri(plot)


def write_plot(comparison: Comparison, path: Path) -> None:
    """The classifier's two main curves where it ran, and otherwise PSNR and SSIM."""
    metrics = classifier_metrics(comparison)
    with figure(10, 4.3) as plot:
        _draw(plot, comparison, [metrics[0], metrics[-1]] if metrics else ["psnr", "ssim"])
        save_figure(plot, path)


def _draw(plot: Figure, comparison: Comparison, metrics: list[str]) -> None:
    styles = _styles(comparison.labels)
    for axes, metric in zip(plot.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        axes.set(xscale="log", xlabel="Bits per pixel", ylabel=TITLES[metric])
        if comparison.accuracy and metric not in ("psnr", "ssim"):
            _draw_scores(axes, comparison.accuracy, metric, styles)
        else:
            for label, curve in comparison.curves.items():
                values, errors = curve.columns[metric], curve.columns[f"{metric}_error"]
                _draw_band(axes, curve.bpp, values, errors, styles[label])
            axes.set_xlim(comparison.span[0] / 1.05, comparison.span[1] * 1.05)
        _mark_rates(axes)
    _add_legend(plot)


def _mark_rates(axes: Axes) -> None:
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator

    low, high = axes.get_xlim()
    marks = (1, 2, 5) if high > 30 * low else (1, 1.5, 2.5, 3.5, 5, 7)
    axes.xaxis.set_major_locator(LogLocator(subs=marks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))


def _add_legend(plot: Figure) -> None:
    handles, labels = plot.axes[0].get_legend_handles_labels()
    columns = max(int(plot.get_figwidth() * 12 // (max(map(len, labels)) + 7)), 1)
    plot.legend(handles, labels, loc="outside lower center", ncols=columns)


def _styles(labels: list[str]) -> dict[str, dict[str, Any]]:
    plain = [label for label in labels if not label.endswith(RESTORED)]
    styles = {}
    for label in labels:
        turn, place = divmod(plain.index(label.removesuffix(RESTORED)), len(COLOURS))
        dashes = "--" if label.endswith(RESTORED) else _DASHES[turn % len(_DASHES)]
        styles[label] = {"color": COLOURS[place], "linestyle": dashes, "label": label}
    return styles


def _draw_band(axes: Axes, bpp: Any, values: Any, errors: Any, style: dict[str, Any]) -> None:
    axes.plot(bpp, values, marker="o" if len(bpp) == 1 else None, markersize=4, **style)
    axes.fill_between(bpp, values - errors, values + errors, color=style["color"], alpha=0.11, linewidth=0)


def _draw_scores(axes: Axes, accuracy: Accuracy, metric: str, styles: dict[str, dict[str, Any]]) -> None:
    """The measured settings as dots, with a curve from the first to the last."""
    scale = 1 if metric == "kl_divergence" else 100
    rows = accuracy.rows()
    for label, style in styles.items():
        names = "bpp", metric, f"{metric}_error"
        table = np.array([[row[name] for name in names] for row in rows if row["codec"] == label], float)
        table = table[distinct(np.log(table[:, 0]))] * (1, scale, scale)
        grid = np.unique(np.geomspace(table[0, 0], table[-1, 0], 60).round(10))
        x, y = np.log(table[:, 0]), table[:, 1:]
        # A few points leave LOESS nothing to smooth, and put a kink where its window moves on.
        few = 2 <= len(x) <= 5 and np.isfinite(y).all()
        values, errors = (
            [Pchip(x, each)(np.log(grid)) for each in y.T] if few else loess(x, y, np.log(grid)).T
        )
        _draw_band(axes, grid, values, errors, style)
        axes.plot(table[:, 0], table[:, 1], "o", color=style["color"], markersize=3.5)
    if (original := accuracy.original().get(metric)) is not None:
        axes.axhline(scale * original, color="#0f172a", linestyle=":", linewidth=1, label="originals")
