"""An audit as one HTML page."""

from os import PathLike

from qmfdist.reports.page import write_page
from qmfdist.retention.audit.journal import Journal
from qmfdist.retention.audit.plots import plots
from qmfdist.retention.audit.result import AuditResult
from qmfdist.retention.audit.summary import Names
from qmfdist.retention.budget import allowance, points, span
from qmfdist.retention.splits import describe_splits
from qmfdist.sources import Geometry
from qmfdist.store.reader import Dataset


def write_report(
    path: str | PathLike[str], result: AuditResult, journal: Journal, names: Names, dataset: Dataset
) -> None:
    pictures = list(journal.pictures())
    flipped = [picture for picture in pictures if picture[0].flipped]
    geometry = Geometry.from_json(dataset.record.geometry).to_json()
    write_page(
        path,
        "audit.html",
        result=result,
        split=dataset.split,
        splits=describe_splits(result.splits, result.images),
        totals=dataset.totals,
        geometry=", ".join(
            f"{key.replace('_', ' ')} {size}".removesuffix(" True") for key, size in geometry.items() if size
        ),
        plots=list(plots(result, journal)),
        flipped=flipped,
        # Where little flipped, the nearest misses show what the codec does.
        moved=pictures[len(flipped) : 4 + len(flipped) % 2] if len(flipped) < 4 else [],
        names=names,
        allowance=allowance,
        points=points,
        span=span,
    )
