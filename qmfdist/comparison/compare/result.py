"""What a comparison found, and its forms as JSON and CSV."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from qmfdist.comparison.compare.accuracy import COLUMNS, SCORES, Accuracy
from qmfdist.comparison.compare.bdrate import bd_rate, rate_curve
from qmfdist.comparison.compare.change import Change
from qmfdist.comparison.compare.crops import Crop
from qmfdist.comparison.compare.curves import Curve, mean_curve
from qmfdist.comparison.compare.entrant import RESTORED
from qmfdist.comparison.compare.walk import Point, Points
from qmfdist.jobs.selection import Selection
from qmfdist.reports.tables import write_csv


@dataclass(frozen=True)
class Comparison:
    selection: Selection
    points: dict[str, Points]
    """By the name of the image."""
    skipped: dict[str, str]
    labels: list[str]
    anchor: str
    bd_range: tuple[float, float]
    rates: Sequence[float]
    span: tuple[float, float]
    """Covers both the range and the rates."""
    accuracy: Accuracy | None
    crops: dict[str, list[Crop]]
    changes: Sequence[Change] = ()

    @property
    def restored(self) -> bool:
        return any(label.endswith(RESTORED) for label in self.labels)

    @property
    def notes(self) -> list[str]:
        return [*self.selection.notes, *(self.accuracy.notes if self.accuracy else ())]

    @cached_property
    def curves(self) -> dict[str, Curve]:
        images = self.points.values()
        return {
            label: mean_curve([points[label] for points in images], self.span, self.rates).within(*self.span)
            for label in self.labels
        }

    @cached_property
    def table(self) -> list[dict[str, Any]]:
        """Each curve at each of the rates."""
        return [
            {"codec": label, "bpp": bpp, **curve.at(bpp)}
            for label, curve in self.curves.items()
            for bpp in self.rates
        ]

    @cached_property
    def bd_rates(self) -> dict[str, dict[str, dict[str, Any]]]:
        """[codec][anchor]["psnr" or "ssim"], for every pair."""
        result: dict[str, dict[str, dict[str, Any]]] = {label: {} for label in self.labels}
        for metric in ("psnr", "ssim"):
            curves = {
                label: [rate_curve(points[label], metric, self.bd_range) for points in self.points.values()]
                for label in self.labels
            }
            for label, anchor in permutations(self.labels, 2):
                result[label].setdefault(anchor, {})[metric] = bd_rate(curves[label], curves[anchor])
        return result

    def to_json(self) -> dict[str, Any]:
        accuracy = self.accuracy and {
            "model": self.accuracy.model.name,
            "precision": self.accuracy.model.precision,
            "original": self.accuracy.original(),
            "results": self.accuracy.rows(),
        }
        return {
            **self.selection.record(self.skipped),
            "codecs": self.labels,
            "restored": self.restored,
            "notes": self.notes,
            "results": self.table,
            "range": self.bd_range,
            "anchor": self.anchor,
            "bd_rates": self.bd_rates,
            "accuracy": accuracy,
            "changes": [change.to_json(self.anchor) for change in self.changes],
            "curves": {label: {"bpp": curve.bpp, **curve.columns} for label, curve in self.curves.items()},
        }

    def write_table(self, path: Path) -> None:
        """One row for each codec and rate, with the classifier's figures where it ran."""
        rows = self.table
        if self.accuracy:
            scored = {(row["codec"], row["target_bpp"]): row for row in self.accuracy.rows()}
            names = [name + suffix for name in SCORES[:4] for suffix in ("", "_error")]
            rows = []
            for row in self.table:
                found = scored.get((row["codec"], row["bpp"]), {})
                rows.append(
                    row | {"classified_bpp": found.get("bpp")} | {name: found.get(name) for name in names}
                )
        write_csv(path, list(rows[0]), (list(row.values()) for row in rows))

    def write_points(self, path: Path) -> None:
        """Every measurement of every image. Those that the classifier saw have its columns too."""
        classified = SCORES[:4] if self.accuracy else ()
        rows: list[list[object]] = [
            [name, label, *point, *[None] * len(classified)]
            for name, image in self.points.items()
            for label, points in image.items()
            for point in points
        ]
        if self.accuracy:
            for label, target in self.accuracy.in_range:
                for name, values in zip(
                    self.points, self.accuracy.tables[label, target].tolist(), strict=True
                ):
                    row = {
                        key: None if np.isnan(value) else value
                        for key, value in zip(COLUMNS, values, strict=True)
                    }
                    row["bpp"] = values[COLUMNS.index("bits")] / values[COLUMNS.index("pixels")]
                    rows.append([name, label, *(row[key] for key in (*Point._fields, *classified))])
        write_csv(path, ["image", "codec", *Point._fields, *classified], rows)
