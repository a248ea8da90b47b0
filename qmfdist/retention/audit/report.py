"""An audit as one HTML page."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

from qmfdist.reports.page import write_page
from qmfdist.retention.audit.embeddings import Analysis
from qmfdist.retention.audit.names import Names
from qmfdist.retention.audit.plots import Plot, plots
from qmfdist.retention.audit.result import AuditResult
from qmfdist.retention.audit.task import Row
from qmfdist.retention.budget import points, span
from qmfdist.retention.cost import MEASURES, capitalised
from qmfdist.retention.splits import describe_splits
from qmfdist.sources import Geometry
from qmfdist.store.reader import Dataset


class _Section(NamedTuple):
    """What the page shows of one model."""

    result: AuditResult
    names: Names
    plots: list[Plot]
    flipped: list[tuple[Row, str, str]]
    moved: list[tuple[Row, str, str]]


def _section(result: AuditResult, analysis: Analysis) -> _Section:
    pictures = list(analysis.journal.pictures())
    flipped = [picture for picture in pictures if result.shows_own_answers and picture[0].flipped]
    # Where little flipped, the nearest misses show what the codec does.
    moved = pictures[len(flipped) : 4 + len(flipped) % 2] if len(flipped) < 4 else []
    return _Section(result, analysis.names, list(plots(result, analysis.journal)), flipped, moved)


def write_report(
    path: str | PathLike[str],
    result: AuditResult,
    parts: Sequence[tuple[AuditResult, Analysis]],
    dataset: Dataset,
) -> None:
    geometry = Geometry.from_json(dataset.record.geometry).to_json()
    write_page(
        path,
        "audit.html",
        result=result,
        sections=[_section(*part) for part in parts],
        split=dataset.split,
        splits=describe_splits(result.splits, result.images),
        totals=dataset.totals,
        source_pixels=dataset.record.source_pixels,
        geometry=", ".join(
            f"{key.replace('_', ' ')} {size}".removesuffix(" True") for key, size in geometry.items() if size
        ),
        measures=MEASURES,
        capitalised=capitalised,
        points=points,
        span=span,
    )
