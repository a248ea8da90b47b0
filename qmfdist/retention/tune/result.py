"""What tuning chose, and the command that applies it."""

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from qmfdist.retention.budget import allowance, points, span
from qmfdist.sources import Geometry, Source
from qmfdist.storage.filesystem import redact

_PUBLIC_STORAGE_OPTIONS = ("anon", "endpoint_url", "profile", "requester_pays")


@dataclass(frozen=True)
class Trial:
    stage: str
    """`search` or `confirmation`."""
    quality: float
    bpp: float
    images: int
    drop: float
    drop_interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class TuneResult:
    """Drops are fractions. The figures are of the last confirmation."""

    source: str
    codec: str
    quality: float
    restore: bool
    model: str
    device: str
    precision: str
    max_drop: float
    """The budget, in points as it was given."""
    measure: str
    """What the budget is on: `top1`, or `disagreement` where there are no usable labels."""
    drop: float
    drop_interval: tuple[float, float]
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
    notes: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def verdict(self) -> str:
        cost = f"changes {points(self.drop)}% of predictions"
        if self.measure == "top1":
            cost = f"costs {points(self.drop)} points of top-1 accuracy"
        found = f"{self.codec} at quality {self.quality:g} {cost} (95% interval {span(self.drop_interval)})"
        budget = f"the budget of {allowance(self.max_drop / 100)}"
        if not self.within_budget:
            return f"No quality keeps {budget}: even {found}."
        return f"{found}: {'confirmed within' if self.confirmed else 'as measured, that is within'} {budget}."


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
