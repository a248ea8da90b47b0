"""What an audit or a tuning is asked for. Each is checked when it is made, before any long work."""

from dataclasses import dataclass
from os import PathLike

from qmfdist.errors import UsageError
from qmfdist.models.classifier import ClassifierSpec
from qmfdist.models.defaults import TUNING_IMAGES
from qmfdist.retention.budget import check_budget
from qmfdist.retention.sampling import check_sample
from qmfdist.storage.outputs import check_writable

_Path = str | PathLike[str]


@dataclass(frozen=True, kw_only=True)
class AuditSettings:
    classifier: ClassifierSpec
    originals: bool = True
    limit: int | None = None
    seed: int = 0
    max_drop: float | None = None
    restore: bool | _Path = False
    csv: _Path | None = None
    report: _Path | None = None

    def __post_init__(self) -> None:
        if self.max_drop is not None:
            check_budget(self.max_drop)
            if not self.originals:
                raise UsageError("--max-drop needs the originals, so it conflicts with --no-originals")
        check_sample(self.limit, self.seed)
        check_writable(self.csv, self.report)


@dataclass(frozen=True, kw_only=True)
class TuneSettings:
    classifier: ClassifierSpec
    max_drop: float
    limit: int = TUNING_IMAGES
    seed: int = 0
    restore: bool | _Path = False
    split: str | None = None

    def __post_init__(self) -> None:
        check_budget(self.max_drop)
        check_sample(self.limit, self.seed, least=2)
