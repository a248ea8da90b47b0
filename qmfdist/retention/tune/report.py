"""A tuning as one HTML page, with a plot of bytes against accuracy for each model."""

from os import PathLike

from jinja2.filters import do_filesizeformat
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from qmfdist.reports.page import COLOURS, figure, figure_uri, write_page
from qmfdist.retention.budget import points, span
from qmfdist.retention.cost import DISAGREEMENT, MEASURES, TOP1, TRAINED, capitalised
from qmfdist.retention.tune.result import Trial, TuneResult, size_name

_AXES = {
    TOP1: "Top-1 accuracy against originals (points)",
    TRAINED: "Probe's top-1 against originals (points)",
    DISAGREEMENT: "Same predictions, less 100 (points)",
}
_INK = "#0f172a"


def write_report(path: str | PathLike[str], result: TuneResult) -> None:
    write_page(
        path,
        "tune.html",
        result=result,
        plots=[(cost, _plot(result, model)) for model, cost in enumerate(result.models)],
        measures=MEASURES,
        capitalised=capitalised,
        size_name=size_name,
        points=points,
        span=span,
    )


def _plot(result: TuneResult, model: int) -> str:
    """Changes from the originals, since the search and the confirmation are on different images."""
    searched = [trial for trial in result.sorted_trials if trial.stage == "search"]
    with figure(5.6, 4.3) as plot:
        axes = plot.subplots()
        axes.axhline(0, color="#94a3b8", linewidth=1)
        axes.axhline(-result.max_drop, color=_INK, linestyle="--", linewidth=1, label="budget")
        for place, size in enumerate(dict.fromkeys(trial.size for trial in searched)):
            trials = [trial for trial in searched if trial.size == size]
            axes.plot(
                [trial.projected_bytes for trial in trials],
                [-100 * trial.models[model].drop for trial in trials],
                marker="o",
                markersize=4,
                color=COLOURS[place % len(COLOURS)],
                label=f"size {size_name(size)}" if result.frontier else "search",
            )
        _mark(axes, result.trials[-1], model, "choice" if result.within_budget else "last tried")
        axes.set(
            xscale="log", xlabel="Projected size of the store", ylabel=_AXES[result.models[model].measure]
        )
        _mark_sizes(axes)
        plot.legend(loc="outside lower center", ncols=4)
        return figure_uri(plot)


def _mark(axes: Axes, trial: Trial, model: int, label: str) -> None:
    cost, size = trial.models[model], trial.projected_bytes
    axes.plot([size, size], [-100 * end for end in cost.drop_interval], color=_INK, linewidth=6, alpha=0.18)
    axes.plot(size, -100 * cost.drop, "*", color="#facc15", markeredgecolor=_INK, markersize=16, label=label)


def _mark_sizes(axes: Axes) -> None:
    low, high = axes.get_xlim()
    marks = (1, 3) if high > 100 * low else (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
    axes.xaxis.set_major_locator(LogLocator(subs=marks) if high > 3 * low else MaxNLocator(5))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda size, _: do_filesizeformat(size).replace(".0 ", " ")))
