"""What an audit or a tuning is asked for. Each is checked when it is made, before any long work."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from os import PathLike

from qmfdist.errors import UsageError
from qmfdist.models.classifier import ClassifierSpec
from qmfdist.models.defaults import TUNING_IMAGES
from qmfdist.models.extra import require_fitting
from qmfdist.retention.budget import check_budget
from qmfdist.retention.sampling import check_sample
from qmfdist.storage.outputs import check_writable

_Path = str | PathLike[str]
_LEAST_FOR_PROBE = 4
OWN_SIZE = "own"


@dataclass(frozen=True, kw_only=True)
class AuditSettings:
    classifiers: tuple[ClassifierSpec, ...]
    probe: bool = False
    cache: bool = True
    split: str | None = None
    originals: bool = True
    limit: int | None = None
    seed: int = 0
    max_drop: float | None = None
    restore: bool | _Path = False
    csv: _Path | None = None
    report: _Path | None = None
    notes: tuple[str, ...] = ()
    """Warnings of the caller's, for the result and the page."""

    def __post_init__(self) -> None:
        if self.max_drop is not None:
            check_budget(self.max_drop)
            if not self.originals:
                raise UsageError("--max-drop needs the originals, so it conflicts with --no-originals")
        if self.probe:
            if not self.originals:
                raise UsageError("--probe needs the originals, so it conflicts with --no-originals")
            require_fitting()
        check_sample(self.limit, self.seed, least=_LEAST_FOR_PROBE if self.probe else 1)
        check_writable(self.csv, self.report)


@dataclass(frozen=True, kw_only=True)
class TuneSettings:
    classifiers: tuple[ClassifierSpec, ...]
    max_drop: float
    probe: bool = False
    cache: bool = True
    limit: int = TUNING_IMAGES
    seed: int = 0
    restore: bool | _Path = False
    split: str | None = None
    sizes: tuple[int | None, ...] = ()
    """The short sides to choose from, with None for the images' own. Make them with `checked_sizes`."""
    report: _Path | None = None

    def __post_init__(self) -> None:
        check_budget(self.max_drop)
        if self.probe:
            require_fitting()
        check_sample(self.limit, self.seed, least=_LEAST_FOR_PROBE if self.probe else 2)
        check_writable(self.report)


def checked_sizes(given: str | Iterable[int | str | None] | None) -> tuple[int | None, ...]:
    """From `"224,256,own"` or a list of the same: rising, and each once."""
    if given is None:
        return ()
    words = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
    sizes: set[int | None] = set()
    for word in words:
        text = OWN_SIZE if word is None else str(word).strip() if isinstance(word, str | Integral) else ""
        if text != OWN_SIZE and not (text.isdecimal() and int(text)):
            raise UsageError(
                f"--sizes takes short sides in pixels and `own`, such as 224,256,own, not {word!r}"
            )
        sizes.add(None if text == OWN_SIZE else int(text))
    if not sizes:
        raise UsageError("the list of sizes is empty")
    return tuple(sorted(sizes, key=lambda size: (size is None, size)))
