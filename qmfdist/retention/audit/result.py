"""What an audit found. Accuracies, drops and agreement are fractions; None is not measured."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

from qmfdist.retention.cost import DISAGREEMENT, TOP1, TRAINED, Cost, capitalised
from qmfdist.retention.intervals import Proportion
from qmfdist.retention.neighbours import Neighbours

Interval: TypeAlias = tuple[float, float]

FEW = 50
"""Under this many images, percentage points would claim more than is known."""
MOST_CLASSES = 10


@dataclass(frozen=True)
class HurtClass:
    name: str
    images: int
    top1_original: float
    top1_decoded: float


@dataclass(frozen=True)
class ProbeClass:
    name: str
    images: int
    top1_original: float
    top1_trained: float
    top1_decoded: float


@dataclass(frozen=True, kw_only=True)
class Probe:
    """A linear classifier on the model's embeddings. All accuracies are of the same test images."""

    fitted_on: str
    tested_on: str
    fit_images: int
    test_images: int
    classes: int
    at_chance: bool
    """It learned nothing from the originals, so its drops mean nothing."""
    top1_original: float
    """Fitted and tested on originals."""
    top1_trained: float
    """Fitted on decoded images and tested on originals: what a deployed model meets."""
    top1_decoded: float
    """Fitted and tested on decoded images."""
    top1_trained_drop: float
    top1_trained_drop_interval: Interval
    top1_decoded_drop: float
    top1_decoded_drop_interval: Interval
    lost: int
    gained: int
    """These two, and the order of the classes, go by `top1_trained`."""
    hurt_classes: tuple[ProbeClass, ...]


@dataclass(frozen=True)
class Flip:
    """An image whose prediction changed. The classes are given by name."""

    index: int
    name: str
    label: str | None
    predicted_original: str
    predicted_decoded: str
    kl_divergence: float


@dataclass(frozen=True, kw_only=True)
class AuditResult:
    store: str
    source: str | None
    codec: str
    quality: float
    restore: bool
    model: str
    device: str
    precision: str
    runtime: str
    embedding: str
    """Which of the model's values are its embedding, in words."""

    store_images: int
    images: int
    """How many images the figures are of."""
    splits: dict[str, int] = field(default_factory=dict)
    """How many of them are in each split."""
    labelled: int = 0
    """How many of them the accuracies are of."""
    without_original: int = 0
    """Sampled images that are left out, since their original is gone while others' are there."""
    bpp: float

    top1_original: float | None = None
    top1_decoded: float | None = None
    top1_drop: float | None = None
    top1_drop_interval: Interval | None = None
    top5_original: float | None = None
    top5_decoded: float | None = None
    top5_drop: float | None = None
    top5_drop_interval: Interval | None = None
    lost: int | None = None
    gained: int | None = None

    agreement: float | None = None
    agreement_interval: Interval | None = None
    flipped: int | None = None
    kl_divergence: float | None = None
    embedding_similarity: float | None = None
    psnr: float | None = None
    ssim: float | None = None

    probe: Probe | None = None
    neighbours: Neighbours | None = None

    hurt_classes: tuple[HurtClass, ...] = ()
    flipped_images: tuple[Flip, ...] = ()
    max_drop: float | None = None
    """The budget, in points as it was given."""
    within_budget: bool | None = None
    notes: tuple[str, ...] = ()
    resumed: int = 0
    """Images that an earlier, stopped run had scored."""
    cached: int = 0
    """Originals whose outputs came from the cache."""
    images_per_second: float | None = None
    models: tuple["AuditResult", ...] = ()
    """Each model's own result, where there are several."""

    @classmethod
    def of_all(cls, results: Sequence["AuditResult"]) -> "AuditResult":
        """The first model's figures, with the verdict and the notes of all."""
        first = results[0]
        if len(results) == 1:
            return first
        notes = [
            note
            if each.model in note or all(note in other.notes for other in results)
            else f"{each.model}: {note}"
            for each in results
            for note in each.notes
        ]
        within = None if first.max_drop is None else all(each.within_budget for each in results)
        return replace(first, models=tuple(results), within_budget=within, notes=tuple(dict.fromkeys(notes)))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def cost(self) -> Cost | None:
        """What a budget is on: the probe's drop, or else the top-1 drop, or else the disagreement."""
        if (probe := self.probe) and not probe.at_chance:
            return Cost(probe.top1_trained_drop, probe.top1_trained_drop_interval, TRAINED, probe.test_images)
        if self.top1_drop is not None and self.top1_drop_interval:
            return Cost(self.top1_drop, self.top1_drop_interval, TOP1, self.labelled)
        if self.agreement is not None and self.agreement_interval and not self.probe:
            low, high = self.agreement_interval
            return Cost(1 - self.agreement, (1 - high, 1 - low), DISAGREEMENT, self.images)
        return None

    @property
    def shows_own_answers(self) -> bool:
        """Whether its predictions are shown. Beside a probe, those of other classes would confuse."""
        return bool(self.labelled) or (self.agreement is not None and not self.probe)

    @property
    def worst(self) -> "AuditResult":
        """The model that the headline is of: one over the budget, or else the one that may lose most.

        Neighbours count only among models of which nothing else is measured.
        """

        def badness(each: AuditResult) -> tuple[bool, bool, float]:
            lost = -each.neighbours.kept_interval[0] if each.neighbours else -1.0
            return each.within_budget is False, bool(each.cost), each.cost.interval[1] if each.cost else lost

        return max(self.models, key=badness, default=self)

    @property
    def models_compare(self) -> bool:
        """Whether all models are judged by one measure."""
        return len({each.cost and each.cost.measure for each in self.models}) == 1

    @property
    def headline(self) -> str:
        """It gives the 95% interval, never the measured value alone."""
        if self.models:
            return f"{self.worst.headline}, with {self.worst.model}"
        if cost := self.cost:
            cause = "training on the store" if cost.measure == TRAINED else "compression"
            return capitalised(cost.headline(cause))
        if self.probe:
            return "The probe learned nothing, so it cannot tell what training on the store costs"
        if self.top1_decoded is not None:
            low, high = Proportion(self.labelled, round(self.top1_decoded * self.labelled)).interval
            return f"Top-1 accuracy is {low:.1%} to {high:.1%} on the decoded images"
        if near := self.neighbours:
            low, high = near.kept_interval
            return f"Compression keeps {low:.1%} to {high:.1%} of the images' nearest neighbours"
        return "Nothing could be measured of the model's answers"

    @property
    def verdict(self) -> str:
        """The headline with the measured value, and how it stands to the budget. One line for each model."""
        if self.models:
            return "\n".join(f"{each.model}: {each.verdict}" for each in self.models)
        cost, near = self.cost, self.neighbours
        text = self.headline + (f" ({cost.measured})." if cost else ".")
        if cost and self.max_drop is not None:
            text += f" The cost is {cost.standing(self.max_drop / 100)}."
        if near and not (self.labelled or self.probe):
            kept = near.kept * near.count
            text += f" Of each image's {near.count} nearest neighbours, {kept:.1f} stayed on average."
        return text
