"""What tuning chose, and the command that applies it."""

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from qmfdist.retention.budget import allowance
from qmfdist.retention.cost import TRAINED, Cost, capitalised
from qmfdist.retention.settings import OWN_SIZE
from qmfdist.retention.tune.search import Setting
from qmfdist.sources import Geometry, Source
from qmfdist.storage.filesystem import redact

_PUBLIC_STORAGE_OPTIONS = ("anon", "endpoint_url", "profile", "requester_pays")


def size_name(size: int | None) -> str:
    return OWN_SIZE if size is None else str(size)


@dataclass(frozen=True)
class ModelCost:
    model: str
    measure: str
    images: int
    original: float
    """The accuracy on these images' originals. For a disagreement it is 1."""
    drop: float
    drop_interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Its own drop is that of the model that fares worst."""

    stage: str
    """`search` or `confirmation`."""
    quality: float
    size: int | None
    bpp: float
    projected_bytes: int
    images: int
    drop: float
    drop_interval: tuple[float, float]
    within_budget: bool
    models: tuple[ModelCost, ...]


@dataclass(frozen=True)
class TuneProbe:
    fitted_on: str
    tested_on: str
    fit_images: int


@dataclass(frozen=True, kw_only=True)
class TuneResult:
    """Drops are fractions. The figures are of the last confirmation, and of the model that fares worst."""

    source: str
    codec: str
    quality: float
    size: int | None
    """The short side that was chosen. None leaves the size as it was."""
    restore: bool
    model: str
    device: str
    precision: str
    max_drop: float
    """The budget, in points as it was given."""
    measure: str
    """What the budget is on: `top1`, the probe's `top1_trained`, or with no labels `disagreement`."""
    drop: float
    drop_interval: tuple[float, float]
    models: tuple[ModelCost, ...]
    probe: TuneProbe | None
    within_budget: bool
    """The measured drop is within the budget. False only if no quality's is."""
    confirmed: bool
    """So is its whole interval."""
    images_needed: int | None
    """The sample, as `limit`, that would confirm a drop like this one, where this sample was too small."""
    images: int
    """Images of the source."""
    search_images: int
    confirmation_images: int
    splits: dict[str, int] = field(default_factory=dict)
    """How many of those two are in each split."""
    bpp: float
    source_bytes: int
    projected_bytes: int
    command: str | None
    trials: tuple[Trial, ...]
    frontier: tuple[Trial, ...]
    """For each of the sizes, the lowest quality that the search passed, or else the highest."""
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def sorted_trials(self) -> list[Trial]:
        return sorted(self.trials, key=lambda t: (t.stage != "search", t.size is None, t.size, t.quality))

    @property
    def cost(self) -> Cost:
        images = next(each.images for each in self.models if each.model == self.model)
        return Cost(self.drop, self.drop_interval, self.measure, images)

    @property
    def headline(self) -> str:
        """It gives the 95% interval, never the measured value alone."""
        cause = f"{self.codec} at {Setting(self.size, self.quality)}"
        cause += " and the images' own size" * (bool(self.frontier) and self.size is None)
        whose = f", with {self.model}" * (len(self.models) > 1)
        text = self.cost.headline(f"training on {cause}" if self.measure == TRAINED else cause) + whose
        return text if text.startswith(self.codec) else capitalised(text)

    @property
    def standing(self) -> str:
        budget = self.max_drop / 100
        everyone = " for all models" * (len(self.models) > 1)
        if not self.within_budget:
            return f"No quality keeps the budget of {allowance(budget)}{everyone}, as measured."
        standing = self.cost.standing(budget)
        return (
            f"The cost is confirmed {standing}{everyone}." if self.confirmed else f"The cost is {standing}."
        )

    @property
    def verdict(self) -> str:
        found = f"{self.headline} ({self.cost.measured})."
        return f"{found} {self.standing}" if self.within_budget else f"{self.standing} The last try: {found}"


def compress_command(
    source: Source,
    geometry: Geometry,
    codec: str,
    options: Mapping[str, Any],
    quality: float,
    scheduler: str | None,
) -> str:
    """A line for a POSIX shell. It holds no secret, so credentials must be given again."""
    record = source.to_json()
    stem = re.match(r"[\w-]*", record["urls"][0].rstrip("/").rpartition("/")[2].lstrip("-."))
    words = [
        "qmfdist",
        "compress",
        *record["urls"],
        f"{(stem and stem[0].rstrip('-_')) or 'dataset'}-{codec}.zarr",
    ]
    flags = {
        "codec": codec,
        "quality": f"{quality:g}",
        **geometry.to_json(),
        "range": geometry.range and ",".join(map(str, geometry.range)),
        "labels": record["labels"],
        "label_map": record["label_map"],
        **record.get("reading", {}),
        "scheduler": scheduler,
    }
    for flag, value in flags.items():
        for each in value if isinstance(value, list) else [value] * (value is not None):
            words += [f"--{flag.replace('_', '-')}", *([] if each is True else [str(each)])]
    for key, value in options.items():
        words += ["--option", _pair(key, value)]
    for key in _PUBLIC_STORAGE_OPTIONS:
        words += (
            ["--storage-option", redact(_pair(key, source.options[key]))] if key in source.options else []
        )
    return shlex.join(words)


def _pair(key: str, value: Any) -> str:
    return f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
