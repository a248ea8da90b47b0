"""What an audit found. Accuracies, drops and agreement are fractions; None is not measured."""

from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

from qmfdist.retention.budget import allowance, points, span

Interval: TypeAlias = tuple[float, float]

FEW = 50
"""Under this many images, percentage points would claim more than is known."""


@dataclass(frozen=True)
class HurtClass:
    name: str
    images: int
    top1_original: float
    top1_decoded: float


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

    hurt_classes: tuple[HurtClass, ...] = ()
    flipped_images: tuple[Flip, ...] = ()
    max_drop: float | None = None
    """The budget, in points as it was given."""
    within_budget: bool | None = None
    notes: tuple[str, ...] = ()
    resumed: int = 0
    """Images that an earlier, stopped run had scored."""
    images_per_second: float | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def cost(self) -> tuple[float, Interval] | None:
        """What a budget is on, with its interval: the top-1 drop, or else the disagreement."""
        if self.top1_drop is not None and self.top1_drop_interval:
            return self.top1_drop, self.top1_drop_interval
        if self.agreement is not None and self.agreement_interval:
            return 1 - self.agreement, (1 - self.agreement_interval[1], 1 - self.agreement_interval[0])
        return None

    @property
    def headline(self) -> str:
        if self.cost is None:
            if self.top1_decoded is None:
                return "Nothing could be measured of the classifier"
            return f"Top-1 accuracy is {self.top1_decoded:.1%} on the decoded images"
        cost = self.cost[0]
        counted = self.labelled or self.images
        if counted < FEW and cost > 0:
            what = "loses the right answer" if self.labelled else "changes the prediction"
            return f"Compression {what} on {round(cost * counted)} of {counted} images"
        if self.top1_drop is None:
            return f"Compression changes {points(cost)}% of predictions" if cost else "No prediction changed"
        if cost > 0:
            return f"Compression costs {points(cost)} points of top-1 accuracy"
        return "No top-1 accuracy was lost" + (f": it rose by {points(-cost)} points" if cost else "")

    @property
    def verdict(self) -> str:
        """The headline with its interval, and how it stands to the budget."""
        text = self.headline + (f" (95% interval {span(self.cost[1])} points)." if self.cost else ".")
        if self.max_drop is not None:
            side = "within" if self.within_budget else "over"
            text += f" That is {side} the budget of {allowance(self.max_drop / 100)}."
        return text
