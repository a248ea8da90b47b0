"""Runs a comparison on a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.checks import check_bpp
from qmfdist.codecs.spec import find_label
from qmfdist.comparison.compare.accuracy import choose_settings, measure_accuracy
from qmfdist.comparison.compare.change import check_models, measure_changes
from qmfdist.comparison.compare.crops import Cropper
from qmfdist.comparison.compare.entrant import Entrant
from qmfdist.comparison.compare.result import Comparison
from qmfdist.comparison.compare.walk import Walker
from qmfdist.errors import UsageError
from qmfdist.jobs import sampling
from qmfdist.jobs.images import Images
from qmfdist.jobs.scale import with_range
from qmfdist.jobs.selection import Selection
from qmfdist.models.classifier import ClassifierSpec, describe_classifier

DEFAULT_CODECS = (
    "qmf",
    "qmf-paper",
    "jpeg",
    "webp",
    "avif",
    "avif-psnr",
    *["jxl"] * bool(find_spec("pillow_jxl")),
)
_IMAGE_SECONDS = 60
_ROUND_RATES = (0.25, 0.5, 1.0)
_CROPPED_IMAGES = 3


@dataclass(frozen=True)
class Plan:
    """What to measure. It is checked when it is made, before any worker starts."""

    entrants: Sequence[Entrant]
    anchor: str | None
    bd_range: Sequence[float]
    chosen_rates: Sequence[float]
    points: int
    classifier: ClassifierSpec | None = None
    crops_bpp: float | None = None
    judges: Sequence[ClassifierSpec] = ()
    """The models whose change is measured."""

    def __post_init__(self) -> None:
        find_label(self.labels, self.anchor, "anchor")
        for bpp in (
            *self.bd_range,
            *self.chosen_rates,
            *([] if self.crops_bpp is None else [self.crops_bpp]),
        ):
            check_bpp(bpp)
        if len(self.bd_range) != 2 or self.bd_range[0] >= self.bd_range[1]:
            raise UsageError("the range must be two rates, the lower first, such as 0.15,1.5")

    @property
    def labels(self) -> list[str]:
        return [label for entrant in self.entrants for label in entrant.labels]

    @property
    def rates(self) -> list[float]:
        """The rates of the tables: those chosen, or else the range's ends and the round ones inside it."""
        low, high = self.bd_range
        return sorted(set(self.chosen_rates) or {low, high, *(r for r in _ROUND_RATES if low < r < high)})


def compare(cluster: Cluster, selection: Selection, plan: Plan, progress: Callable[..., None]) -> Comparison:
    """`progress` gets a stage's name, and then the images done and their total where it has those."""
    source, items = selection.source, selection.items
    geometry = with_range(cluster, Images(source, selection.geometry, _IMAGE_SECONDS), items)
    selection = replace(selection, geometry=geometry)
    # First, so that a wrong model fails early.
    model = plan.classifier and describe_classifier(plan.classifier, cluster)
    check_models(cluster, plan.judges)
    low, high = plan.bd_range
    span = min(low, *plan.rates), max(high, *plan.rates)

    points, skipped = {}, {}
    progress("Measuring", 0, len(items))
    walker = Walker(source, geometry, plan.entrants, span, plan.points)
    for done, (item, found) in enumerate(zip(items, cluster.map(walker, items), strict=True), 1):
        if isinstance(found, str):
            skipped[item.name] = found
        else:
            points[item.name] = found
        progress("Measuring", done, len(items))
    selection.require_some(skipped)
    usable = replace(selection, items=[item for item in items if item.name in points])

    accuracy, crops, settings = None, {}, []
    for entrant in plan.entrants if model or plan.judges else ():
        progress(f"Finding the rates of {entrant.spec.label}")
        settings += choose_settings(cluster, usable, entrant, list(points.values()), plan.rates)
    if plan.classifier and model:
        accuracy = measure_accuracy(
            cluster, usable, plan.entrants, settings, plan.classifier, model, progress
        )
    changes = [
        each for judge in plan.judges for each in measure_changes(cluster, usable, settings, judge, progress)
    ]
    if plan.crops_bpp is not None:
        shown = sampling.sample(usable.items, _CROPPED_IMAGES)
        cropped = cluster.map(Cropper(source, geometry, plan.entrants, plan.crops_bpp), shown)
        crops = {item.name: found for item, found in zip(shown, cropped, strict=True)}
    anchor = find_label(plan.labels, plan.anchor, "anchor")
    return Comparison(
        selection,
        points,
        skipped,
        plan.labels,
        anchor,
        (low, high),
        plan.rates,
        span,
        accuracy,
        crops,
        changes,
    )
