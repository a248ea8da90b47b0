"""The options of a compress job, checked before any work starts."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qmfdist.cluster.settings import ClusterSettings
from qmfdist.codecs import DEFAULT_CODEC, get_codec, options_of
from qmfdist.codecs.checks import check_bpp, check_integer, check_quality
from qmfdist.codecs.settings import CodecSettings
from qmfdist.errors import UsageError
from qmfdist.sources import Geometry, Source
from qmfdist.sources.reading import patterns
from qmfdist.store.record import Settings


@dataclass(frozen=True, kw_only=True)
class Options:
    """What `qmfdist.compress` was asked for. With `append` or `repair`, what is left out is the store's."""

    source: Source
    codec: CodecSettings
    geometry: Geometry
    cluster: ClusterSettings
    budget: dict[str, Any] | None = None
    """What the codec's quality was tuned for."""
    on_dry_run: Callable[[Any], None] | None = None
    """It is called with an `estimate.DryRun`."""

    keep_exact: str | Sequence[str] = ()
    shard_size: int | None = None
    overwrite: bool = False
    append: bool = False
    repair: bool = False
    dry_run: bool = False
    max_errors: int | None = None
    image_timeout: float = 60
    progress: Callable[[str, int, int | None, int], None] | None = None

    def __post_init__(self) -> None:
        if self.overwrite + self.append + self.repair > 1:
            raise UsageError("give only one of --overwrite, --append and --repair")
        if self.dry_run and self.repair:
            raise UsageError("--repair has no dry run: `qmfdist verify` shows what it would rebuild")
        if "model" in self.codec.options:
            raise UsageError("a store takes no model from outside; --fit makes one for it")
        if self.shard_size is not None:
            check_integer("--shard-size", self.shard_size, 1, 1 << 20)
        if self.max_errors is not None:
            check_integer("--max-errors", self.max_errors, 0, 1 << 62)
        if not 0 < self.image_timeout <= 1e6:
            raise UsageError(f"--image-timeout must be above 0 and at most 1e6 s, not {self.image_timeout!r}")

    def settings(self, stored: Settings | None = None, existing: Settings | None = None) -> Settings:
        """The settings in full, with what was left out taken from `stored`, or else from the defaults.

        A store that is `existing` keeps its version of the codec, unless it is overwritten.
        """
        name = self.codec.name or (stored.codec if stored else DEFAULT_CODEC)
        inherited = full_options(stored) if stored and stored.codec == name else {}
        if existing and existing.codec == name == "qmf" and not self.overwrite:
            inherited["version"] = full_options(existing)["version"]
        codec = get_codec(name, **{**inherited, **self.codec.options})
        unrecorded = ("model", "goal", "version") if options_of(codec).get("version") == 1 else ("model",)
        options = {key: value for key, value in options_of(codec).items() if key not in unrecorded}
        if self.codec.fit and name != "qmf":
            raise UsageError(f"--fit is for the codec qmf, not {name}")
        quality, bpp = self.codec.quality, self.codec.bpp
        if quality is None and bpp is None:
            quality, bpp = (stored.quality, stored.bpp) if stored else (codec.default_quality, None)
        given: dict[str, Any] = {
            key: value for key, value in self.geometry.to_json().items() if value is not None
        }
        return Settings(
            name,
            json.loads(json.dumps(options)),  # as they will be read back: a tuple becomes a list
            None if quality is None else check_quality(quality),
            None if bpp is None else check_bpp(bpp),
            Geometry(**(stored.geometry if stored else {}) | given).to_json(),
            bool(self.codec.fit or (stored and stored.fit)),
            self.shard_size or (stored.shard_size if stored else None),
            self.budget,
            list(patterns(self.keep_exact)) or (stored.keep_exact if stored else []),
        )

    def report(self, stage: str, done: int = 0, total: int | None = None, reused: int = 0) -> None:
        """`reused` of the `done` images were finished by an earlier run."""
        if self.progress:
            self.progress(stage, done, total, reused)


def full_options(settings: Settings) -> dict[str, Any]:
    """The codec's options. Those of version 1 of `qmf` are recorded without a version or a goal."""
    return ({"version": 1, "goal": "models"} if settings.codec == "qmf" else {}) | settings.options


def differences(stored: Settings, wanted: Settings) -> str:
    """Such as `quality is 50 there and 60 here`."""

    def flat(settings: Settings) -> dict[str, Any]:
        named = (
            vars(settings)
            | settings.geometry
            | (full_options(settings) if stored.codec == wanted.codec else {})
        )
        return {key: value for key, value in named.items() if key not in ("options", "geometry", "budget")}

    def show(value: object) -> str:
        return (
            "not set"
            if value is None or value == []
            else f"{value:g}"
            if isinstance(value, float)
            else str(value)
        )

    old, new = flat(stored), flat(wanted)
    changed = (key for key in old | new if old.get(key) != new.get(key))
    return "; ".join(f"{key} is {show(old.get(key))} there and {show(new.get(key))} here" for key in changed)
