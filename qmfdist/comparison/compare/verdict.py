"""A comparison in words. A difference is stated only where its 95% interval excludes zero."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qmfdist.comparison.compare.accuracy import COLUMNS, Accuracy
from qmfdist.comparison.compare.result import Comparison
from qmfdist.retention.budget import span
from qmfdist.retention.distributions import student_95
from qmfdist.retention.intervals import Change

_Size = Callable[[str, str], dict[str, Any]]
"""A codec's size against another's: `percent`, its standard `error`, and perhaps the `images` that count."""


class Finding(NamedTuple):
    headline: str
    detail: str


def findings(comparison: Comparison) -> list[Finding]:
    """One for each measure. The models' come first, since whoever asks for them cares most about them."""
    labels, images = comparison.labels, len(comparison.points)
    if len(labels) < 2:
        return []
    sizes: dict[str, _Size] = {
        f"an equal change in {change.model} ({change.output})": change.size_against
        for change in comparison.changes
    }
    for metric in ("psnr", "ssim"):
        sizes[f"equal {metric.upper()}"] = partial(_bd_rate, comparison, metric)
    accuracy = _by_accuracy(comparison.accuracy, labels) if comparison.accuracy else ()
    return [*accuracy, *(by_size(measure, size, labels, images) for measure, size in sizes.items())]


def _bd_rate(comparison: Comparison, metric: str, label: str, other: str) -> dict[str, Any]:
    return dict(comparison.bd_rates[label][other][metric])


def by_size(measure: str, size: _Size, labels: list[str], images: int) -> Finding:
    """The codec that is smaller than most others, against each of them."""
    sizes = {label: {other: size(label, other) for other in labels if other != label} for label in labels}
    best = max(labels, key=lambda label: sum((each["percent"] or 0) < 0 for each in sizes[label].values()))
    smaller, larger, level, apart = [], [], [], []
    for other, found in sizes[best].items():
        if found["percent"] is None:
            apart.append(other)
            continue
        counted = found.get("images", images)
        low, high = _interval(found["percent"], found["error"], counted)
        other += f" (on the {counted:,} of {images:,} images where their curves overlap)" * (counted < images)
        if high < 0:
            smaller.append(f"{math.floor(-high)} to {math.ceil(-low)}% smaller than {other}")
        elif low > 0:
            larger.append(f"{math.floor(low)} to {math.ceil(high)}% larger than {other}")
        else:
            level.append(other)
    details = [f"{best} is {_listed([*smaller, *larger])}."] if smaller or larger else []
    if level:
        details.append(f"These images cannot tell {best} from {_listed(level, 'or')}.")
    if apart:
        details.append(f"The curve of {best} does not overlap that of {_listed(apart, 'or')}.")
    if smaller and not (larger or level):
        headline = f"{best} makes the smallest files" + " of those that can be compared" * bool(apart)
    else:
        headline = "no codec is clearly the smallest"
    return Finding(f"At {measure}, {headline}", " ".join(details))


def _interval(percent: float, error: float | None, images: int) -> tuple[float, float]:
    """Student's, on the logarithm of the ratio of sizes."""
    if error is None or images < 2:
        return -100.0, math.inf
    reach = student_95(images - 1) * error / (100 + percent)
    low, high = ((100 + percent) * math.exp(min(side * reach, 50)) - 100 for side in (-1, 1))
    return low, high


def _by_accuracy(accuracy: Accuracy, labels: list[str]) -> Iterator[Finding]:
    """At the lowest rate that the most codecs reach: the best of them against each other, image by image."""
    reaching = {
        rate: [label for label in labels if accuracy.in_range.get((label, rate))]
        for rate in sorted({rate for _, rate in accuracy.in_range})
    }
    rate, rivals = max(reaching.items(), key=lambda pair: len(pair[1]))
    if len(rivals) < 2:
        return
    labelled = accuracy.original()["top1"] is not None
    column = COLUMNS.index("top1" if labelled else "agreement")
    scores = {label: accuracy.tables[label, rate][:, column] for label in rivals}
    right = {label: each[~np.isnan(each)] > 0 for label, each in scores.items()}
    best = max(rivals, key=lambda label: right[label].sum())
    leads = {other: Change.between(right[best], right[other]).interval for other in rivals if other != best}
    ahead = [f"{span(lead)} points ahead of {other}" for other, lead in leads.items() if lead[0] > 0]
    level = [other for other, lead in leads.items() if lead[0] <= 0]
    absent = [label for label in labels if label not in rivals]
    details = [f"{best} is {_listed(ahead)}."] if ahead else []
    if level:
        details.append(f"These images cannot tell {best} from {_listed(level, 'or')}.")
    if absent:
        details.append(f"That rate is out of reach for {_listed(absent)}.")
    what = f"{accuracy.model.name}'s {'top-1 accuracy' if labelled else 'answers'}"
    who = "no codec clearly keeps" if level else f"{best} keeps"
    yield Finding(f"At {rate:g} bpp, {who} the most of {what}", " ".join(details))


def _listed(words: list[str], joint: str = "and") -> str:
    *others, last = words
    return f"{', '.join(others)} {joint} {last}" if others else last
