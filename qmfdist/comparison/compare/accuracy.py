"""What a classifier makes of each codec, with the whole sample at one setting, as a store would hold it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.base import Pixels
from qmfdist.codecs.error import psnr
from qmfdist.codecs.rate import Rate, nearest_step
from qmfdist.codecs.ssim import ssim
from qmfdist.comparison.compare.curves import Floats, mean_and_error
from qmfdist.comparison.compare.entrant import Entrant
from qmfdist.comparison.compare.walk import Points
from qmfdist.errors import QmfdistError
from qmfdist.jobs.compress.calibrate import calibrate
from qmfdist.jobs.compress.encoder import Encoder, lot
from qmfdist.jobs.images import Images
from qmfdist.jobs.selection import Selection
from qmfdist.models.classifier import ClassifierSpec, ModelInfo, Predictions, load_classifier
from qmfdist.retention.labels import at_chance, chance_note, match_labels
from qmfdist.sources import BadImage, Geometry, Item, Source

ORIGINAL = "original"
SCORES = ("top1", "top5", "agreement", "kl_divergence", "psnr", "ssim")
COLUMNS = (*SCORES, "bits", "pixels", "quality")
"""What is kept of each image at each setting. A score that needs a label is NaN without one."""

_IMAGE_TIMEOUT = 3600.0  # each image has been through each codec already

Key = tuple[str, float]
"""A curve's label and the rate that was asked for."""


@dataclass(frozen=True)
class Setting:
    entrant: Entrant
    target: float
    rate: Rate


def read_again(source: Source, geometry: Geometry, items: Sequence[Item]) -> list[Pixels]:
    originals = []
    for item, pixels in zip(items, source.images(items, geometry), strict=True):
        if isinstance(pixels, BadImage):
            raise QmfdistError(f"{item.name} could be read a moment ago, and now cannot: {pixels}")
        originals.append(pixels)
    return originals


@dataclass(frozen=True)
class _Scorer:
    source: Source
    geometry: Geometry
    classifier: ClassifierSpec
    targets: dict[int, int]
    settings: Sequence[Setting]

    def __call__(self, items: Sequence[Item]) -> dict[Key, Floats]:
        predict = load_classifier(self.classifier).predict
        originals = read_again(self.source, self.geometry, items)
        labels = np.array(
            [self.targets.get(item.label, -1) if item.label is not None else -1 for item in items]
        )
        before = predict(originals)
        tables = {(ORIGINAL, 0.0): np.column_stack(_answers(before, before, labels))}
        for setting in self.settings:
            qualities = [setting.rate.quality_at(lot(item.name)) for item in items]
            sizes, pictures = zip(*map(setting.entrant.round_trip, originals, qualities), strict=True)
            for label in setting.entrant.labels:
                decoded = [each[label] for each in pictures]
                errors = [list(map(metric, originals, decoded)) for metric in (psnr, ssim)]
                facts = 8 * np.array(sizes), [pixels.size // 3 for pixels in originals], qualities
                answers = _answers(predict(decoded), before, labels)
                tables[label, setting.target] = np.column_stack([*answers, *errors, *facts])
        return tables


def _answers(after: Predictions, before: Predictions, labels: Any) -> list[Any]:
    right = after.top1 == labels, (after.top5 == labels[:, None]).any(axis=1)
    known = [np.where(labels < 0, np.nan, each) for each in right]
    return [*known, after.top1 == before.top1, after.divergence(before)]


@dataclass(frozen=True)
class Accuracy:
    model: ModelInfo
    tables: dict[Key, Floats]
    """Images × COLUMNS. The originals have the classifier's columns alone."""
    in_range: dict[Key, bool]
    notes: list[str]

    def original(self) -> dict[str, Any]:
        return _means(self.tables[ORIGINAL, 0.0], ("top1", "top5"))

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for (label, target), in_range in self.in_range.items():
            table = self.tables[label, target]
            bits, pixels = (table[:, COLUMNS.index(name)].sum() for name in ("bits", "pixels"))
            setting = {"codec": label, "target_bpp": target, "bpp": bits / pixels, "in_range": in_range}
            rows.append(setting | _means(table, SCORES))
        return rows


def _means(table: Floats, names: Sequence[str]) -> dict[str, Any]:
    means = {}
    for name in names:
        column = table[:, COLUMNS.index(name)]
        column = column[~np.isnan(column)]
        pair = mean_and_error(column) if len(column) else (np.nan, np.nan)
        means[name], means[f"{name}_error"] = (None if np.isnan(value) else float(value) for value in pair)
    return means


def choose_settings(
    cluster: Cluster,
    selection: Selection,
    entrant: Entrant,
    measured: Sequence[Points],
    rates: Sequence[float],
) -> list[Setting]:
    """What `compress --bpp` would choose at each rate. Rates past one end of the codec share a setting."""
    images = Images(selection.source, selection.geometry, _IMAGE_TIMEOUT)
    curves = [np.array(points[entrant.spec.label]) for points in measured]
    settings: list[Setting] = []
    for bpp in rates:
        start = np.median([np.interp(np.log(bpp), np.log(curve[:, 1]), curve[:, 0]) for curve in curves])
        encoder = Encoder(
            entrant.spec.name, entrant.spec.options, Rate(nearest_step(entrant.codec, float(start)), bpp)
        )
        rate = calibrate(cluster, images, encoder, selection.items, bpp)
        if rate.in_range or all(rate.quality != other.rate.quality for other in settings):
            settings.append(Setting(entrant, bpp, rate))
    return settings


def measure_accuracy(
    cluster: Cluster,
    selection: Selection,
    entrants: Sequence[Entrant],
    settings: Sequence[Setting],
    classifier: ClassifierSpec,
    model: ModelInfo,
    progress: Callable[..., None],
) -> Accuracy:
    """`selection` holds the readable images alone."""
    items = selection.items
    used = {item.label for item in items if item.label is not None}
    match = match_labels(selection.classes, used, model)
    notes = [match.note] if match.note else []
    if not used:
        notes.append("The images have no labels, so agreement with the originals stands in for accuracy.")

    scorer = _Scorer(selection.source, selection.geometry, classifier, match.indices, settings)
    batches = [items[start : start + model.task_size] for start in range(0, len(items), model.task_size)]
    parts = []
    progress("Classifying", 0, len(items))
    for part in cluster.map(scorer, batches):
        parts.append(part)
        progress("Classifying", min(len(parts) * model.task_size, len(items)), len(items))
    tables = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    right = tables[ORIGINAL, 0.0][:, 0]
    correct, labelled = int(np.nansum(right)), int(np.isfinite(right).sum())
    if labelled and at_chance(correct, labelled, model.classes):
        notes.append(chance_note(correct, labelled, model))
        for table in tables.values():
            table[:, :2] = np.nan
    in_range = {
        (label, setting.target): setting.rate.in_range
        for entrant in entrants
        for label in entrant.labels
        for setting in settings
        if setting.entrant is entrant
    }
    return Accuracy(model, tables, in_range, notes)
