"""How far each codec moves the outputs of several models, and the bytes that it needs for an equal change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.base import Pixels
from qmfdist.comparison.compare.accuracy import Key, Setting, read_again
from qmfdist.comparison.compare.curves import Floats
from qmfdist.jobs.compress.encoder import lot
from qmfdist.jobs.selection import Selection
from qmfdist.models.classifier import ClassifierSpec, load_classifier
from qmfdist.sources import Geometry, Item, Source

_BATCH, _RESAMPLES = 8, 200

Roots = dict[str, Floats]
"""Under the name of each output that is measured: the square root of its change, for each image."""
_Judge = Callable[[Sequence[Pixels]], Callable[[Sequence[Pixels]], Roots]]
"""From the originals, a function that measures their decoded copies."""


@lru_cache(maxsize=1)
def _judge(spec: ClassifierSpec) -> _Judge:
    spec.require()
    from qmfdist.models.backbone import Backbone, is_backbone

    backbone = Backbone(spec) if is_backbone(spec) else None

    def by_tokens(originals: Sequence[Pixels]) -> Callable[[Sequence[Pixels]], Roots]:
        assert backbone
        before = backbone.tokens(originals).astype(np.float64)

        def measure(decoded: Sequence[Pixels]) -> Roots:
            changes = np.square(before - backbone.tokens(decoded)).sum(axis=2) / 2  # 1 − cosine
            return {
                "class token": np.sqrt(changes[:, 0]),
                "patch tokens": np.sqrt(changes[:, 1:].mean(axis=1)),
            }

        return measure

    def by_logits(originals: Sequence[Pixels]) -> Callable[[Sequence[Pixels]], Roots]:
        before = predict(originals)
        return lambda decoded: {"KL": np.sqrt(predict(decoded).divergence(before))}

    if backbone:
        return by_tokens
    predict = load_classifier(spec).predict
    return by_logits


def check_models(cluster: Cluster, models: Sequence[ClassifierSpec]) -> None:
    """Load each on a worker, so that a wrong name fails before the long work."""
    for spec in models:
        list(cluster.map(lambda each: bool(_judge(each)([np.zeros((32, 32, 3), np.uint8)])), [spec]))


@dataclass(frozen=True)
class _Measurer:
    source: Source
    geometry: Geometry
    model: ClassifierSpec
    settings: Sequence[Setting]

    def __call__(self, items: Sequence[Item]) -> dict[tuple[str, Key], Floats]:
        """By output, label and rate: each image's bits, pixels and root of the change."""
        originals = read_again(self.source, self.geometry, items)
        measure, areas, found = _judge(self.model)(originals), [each.size // 3 for each in originals], {}
        for setting in self.settings:
            qualities = [setting.rate.quality_at(lot(item.name)) for item in items]
            sizes, pictures = zip(*map(setting.entrant.round_trip, originals, qualities), strict=True)
            for label in setting.entrant.labels:
                for output, roots in measure([each[label] for each in pictures]).items():
                    found[output, (label, setting.target)] = np.column_stack(
                        [8 * np.array(sizes), areas, roots]
                    )
        return found


@dataclass(frozen=True)
class Change:
    """One output of one model."""

    model: str
    output: str
    tables: dict[str, Floats]
    """By label: rates × images × (bits, pixels, root of the change)."""

    def curve(self, label: str, images: Any = slice(None)) -> tuple[Floats, Floats]:
        """The bpp and the mean root at each rate."""
        bits, pixels, roots = self.tables[label][:, images].mean(axis=1).T
        return bits / pixels, roots

    def size_against(self, label: str, anchor: str) -> dict[str, float | None]:
        """The change in size in percent at an equal change, and its standard error by resampling images."""
        count, random = self.tables[label].shape[1], np.random.default_rng(0)
        samples = [slice(None), *random.integers(count, size=(_RESAMPLES, count))]
        whole, *others = (size_ratio(self.curve(label, each), self.curve(anchor, each)) for each in samples)
        spread = [100 * ratio for ratio in others if ratio is not None]
        if whole is None:
            return {"percent": None, "error": None}
        return {
            "percent": 100 * (whole - 1),
            "error": float(np.std(spread)) if count > 1 and spread else None,
        }

    def to_json(self, anchor: str) -> dict[str, Any]:
        rows = []
        for label in self.tables:
            bpp, roots = self.curve(label)
            sizes = self.size_against(label, anchor)
            rows.append({"codec": label, "bpp": bpp.tolist(), "change": roots.tolist(), **sizes})
        return {"model": self.model, "output": self.output, "results": rows}


def size_ratio(tested: tuple[Floats, Floats], anchor: tuple[Floats, Floats]) -> float | None:
    """The geometric mean of the ratio of rates, where both curves reach, with lines between their logarithms.

    One of them may be a single point.
    """
    lines = []
    for bpp, roots in (tested, anchor):
        order = [n for n in np.argsort(roots) if roots[n] > 0]
        lines.append((np.log(roots[order]), np.log(bpp[order])))
    if not all(len(changes) for changes, _ in lines):
        return None
    low, high = max(changes[0] for changes, _ in lines), min(changes[-1] for changes, _ in lines)
    if low > high:
        return None
    ours, theirs = (np.interp(np.linspace(low, high, 100), *line) for line in lines)
    return float(np.exp((ours - theirs).mean()))


def measure_changes(
    cluster: Cluster,
    selection: Selection,
    settings: Sequence[Setting],
    model: ClassifierSpec,
    progress: Callable[..., None],
) -> list[Change]:
    items, parts = selection.items, []
    measurer, stage = (
        _Measurer(selection.source, selection.geometry, model, settings),
        f"Running {model.name}",
    )
    progress(stage, 0, len(items))
    for part in cluster.map(measurer, [items[n : n + _BATCH] for n in range(0, len(items), _BATCH)]):
        parts.append(part)
        progress(stage, min(len(parts) * _BATCH, len(items)), len(items))
    outputs: dict[str, dict[str, list[Floats]]] = {}
    for output, key in parts[0]:
        table = np.concatenate([part[output, key] for part in parts])
        outputs.setdefault(output, {}).setdefault(key[0], []).append(table)
    return [
        Change(model.name, output, {label: np.stack(tables) for label, tables in labels.items()})
        for output, labels in outputs.items()
    ]
