"""The plots of an audit's report. The journal counts the bins, so no row is held here."""

from collections.abc import Iterator
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from qmfdist.reports.page import COLOURS, figure, figure_uri
from qmfdist.retention.audit.journal import Journal
from qmfdist.retention.audit.result import AuditResult, Interval
from qmfdist.retention.audit.summary import FLIPPED, PAIRED
from qmfdist.retention.budget import points

_BINS = 24
_BLUE, _ORANGE = COLOURS[:2]


class Plot(NamedTuple):
    title: str
    caption: str
    uri: str


def plots(result: AuditResult, journal: Journal) -> Iterator[Plot]:
    if result.psnr is not None:
        if result.cost:
            yield _costs(result)
        if result.shows_own_answers:
            yield _flips_by_confidence(journal)
        else:
            caption = "The cosine between each image's embedding and its original's."
            yield _histogram(
                journal, "embedding_similarity", "Cosine", "How close the embeddings are", caption
            )
        caption = "PSNR of each image against its original."
        yield _histogram(journal, "psnr", "PSNR (dB)", "How close the pixels are", caption)
    else:
        caption = "The probability that the model gives to its first choice."
        yield _histogram(journal, "confidence_decoded", "Confidence", "How sure the model is", caption)
    caption = "The size of each image's bitstream for its number of pixels."
    yield _histogram(journal, "8.0 * bytes / pixels", "Bits per pixel", "What the images take", caption)


def _costs(result: AuditResult) -> Plot:
    measures: list[tuple[str, float | None, Interval | None]] = []
    if probe := result.probe:
        measures += [
            ("Probe, tested\non originals", probe.top1_trained_drop, probe.top1_trained_drop_interval),
            ("Probe, tested\non the store", probe.top1_decoded_drop, probe.top1_decoded_drop_interval),
        ]
    measures += [
        ("Top-1 drop", result.top1_drop, result.top1_drop_interval),
        ("Top-5 drop", result.top5_drop, result.top5_drop_interval),
    ]
    if result.agreement is not None and (agreed := result.agreement_interval) and not probe:
        measures.append(("Changed\npredictions", 1 - result.agreement, (1 - agreed[1], 1 - agreed[0])))
    shown = [(name, value, ends) for name, value, ends in measures if value is not None and ends]
    with figure(5.2, 2.7) as plot:
        axes = plot.subplots()
        axes.axvline(0, color="#94a3b8", linewidth=1)
        for place, (_, value, (low, high)) in enumerate(shown):
            axes.plot([100 * low, 100 * high], [place, place], color=_BLUE, linewidth=7, alpha=0.28)
            axes.plot(100 * value, place, "o", color=_BLUE, markersize=8)
            _label(axes, points(value), 100 * value, place, 8)
        if result.max_drop is not None:
            axes.axvline(result.max_drop, color=_ORANGE, linestyle="--", label="Budget")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), borderaxespad=0)
        axes.set_yticks(range(len(shown)), [name for name, _, _ in shown])
        axes.set(ylim=(len(shown) - 0.5, -0.6), xlabel="Percentage points")
        axes.grid(False, axis="y")
        caption = "Dots are measured and bars are 95% intervals. Further left is better."
        return Plot("What it costs", caption, figure_uri(plot))


def _flips_by_confidence(journal: Journal) -> Plot:
    fifth = "MIN(CAST(confidence_original * 5 AS INTEGER), 4)"
    groups = journal.query(f"SELECT {fifth}, SUM({FLIPPED}), COUNT(*) FROM rows WHERE {PAIRED} GROUP BY 1")
    with figure(5.2, 2.7) as plot:
        axes = plot.subplots()
        for place, flipped, images in groups:
            axes.bar(place, flipped / images, 0.7, color=_ORANGE)
            _label(axes, f"{flipped:,} of {images:,}", place, flipped / images, 3)
        highest = max(flipped / images for _, flipped, images in groups)
        axes.set_xticks(range(5), [f"{20 * place}–{20 * place + 20}%" for place in range(5)])
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set(xlim=(-0.6, 4.6), ylim=(0, max(1.15 * highest, 0.1)), ylabel="Flipped")
        axes.set_xlabel("Confidence on the original")
        axes.grid(False, axis="x")
        caption = "Flips on the left are of images that the model was unsure of anyway."
        return Plot("Which predictions flip", caption, figure_uri(plot))


def _histogram(journal: Journal, value: str, axis: str, title: str, caption: str) -> Plot:
    rows = f"rows WHERE {value} IS NOT NULL"
    [(low, high)] = journal.query(f"SELECT MIN({value}), MAX({value}) FROM {rows}")
    width = (high - low) / _BINS or 0.1
    place = f"MIN(CAST(({value} - ?) / ? AS INTEGER), {_BINS - 1})"
    bins = journal.query(f"SELECT {place}, COUNT(*) FROM {rows} GROUP BY 1", low, width)
    with figure(5.2, 2.4) as plot:
        axes = plot.subplots()
        axes.bar([low + (i + 0.5) * width for i, _ in bins], [n for _, n in bins], 0.9 * width, color=_BLUE)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set(xlabel=axis, ylabel="Images")
        axes.grid(False, axis="x")
        return Plot(title, caption, figure_uri(plot))


def _label(axes: Axes, text: str, x: float, y: float, above: float) -> None:
    axes.annotate(text, (x, y), (0, above), textcoords="offset points", ha="center", va="bottom", fontsize=9)
