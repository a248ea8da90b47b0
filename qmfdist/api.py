"""The public jobs. Each turns its keywords into settings, and only here does one job follow another."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qmfdist.cluster.settings import WAIT, ClusterSettings
from qmfdist.codecs import DEFAULT_CODEC
from qmfdist.codecs.settings import CodecSettings
from qmfdist.errors import OverBudget, QmfdistError, UsageError
from qmfdist.jobs.compress.run import run_compress
from qmfdist.keywords import compress_request
from qmfdist.models.classifier import ClassifierSpec, classifier_specs
from qmfdist.models.defaults import DEFAULT_MODEL, TUNING_IMAGES
from qmfdist.retention.settings import AuditSettings, TuneSettings, checked_sizes
from qmfdist.sources import Geometry, Source
from qmfdist.store.files import Files
from qmfdist.store.reader import Dataset, open_store
from qmfdist.store.record import read_record

if TYPE_CHECKING:
    from qmfdist.cluster.settings import Client
    from qmfdist.jobs.compress.options import Options
    from qmfdist.jobs.compress.summary import Summary
    from qmfdist.models.classifier.spec import Model, Preprocess
    from qmfdist.retention.audit.result import AuditResult
    from qmfdist.retention.tune.result import TuneResult
    from qmfdist.sources.source import Path

_NOT_INDEPENDENT = (
    "The audit may include images that the quality was chosen on, so in a small dataset it flatters "
    "the store. The tuning's own figure is of other images."
)


def compress(
    src: Path | Iterable[Path],
    store: Path,
    *,
    max_drop: float | None = None,
    audit: bool = False,
    **keywords: Any,
) -> Summary:
    """Compress the images of `src` into the zarr store `store`, or resume doing so.

    The keywords are the command line's options: `codec`, `quality` or `bpp`, `effort`, `fit`, `resize`,
    `crop`, `max_side`, `ignore_exif`, `shard_size`, `labels`, `label_map`, `storage_options`, `overwrite`,
    `append`, `repair`, `dry_run`, `max_errors`, `image_timeout`, `workers` or `scheduler` or a Dask
    `client`, `wait`, and `progress(stage, done, total, reused)`.

    These overrule how the source is read: `image_column`, `label_column`, `class_level`, `field`, `include`,
    `exclude`, `no_labels`, `no_fields` and `zip_encoding`. `keep_exact`, `range`, `alpha` and `max_pixels`
    concern the images.

    `max_drop` first tunes the quality to an accuracy budget, and `audit` audits the finished store. They
    take `model`, `probe`, `preprocess`, `device`, `precision`, `runtime`, `trust_code`, `cache`, `limit` and
    `seed`; an audit also takes `report` and `csv`. With `dry_run`, `report` is a page that shows the dataset.
    Any other keyword is an option of the codec.
    """
    request = compress_request(src, max_drop, audit, keywords)
    options, tuning = request.options, None
    if request.audit:  # what would stop the audit stops the command now, not after hours of compressing
        _require(request.audit.classifiers, options.cluster)
    if request.page:
        from qmfdist.overview.of_dry_run import write_dry_run_page

        options = replace(options, on_dry_run=partial(write_dry_run_page, request.page))
    if request.tuning:
        options, tuning = _tuned(store, replace(options, budget=request.budget), request.tuning)
    summary = replace(run_compress(store, options), tune=tuning)
    if summary.warning:
        warnings.warn(summary.warning, stacklevel=2)
    if request.audit is None:
        return summary
    from qmfdist.retention.audit.run import run_audit

    dataset = open_store(store, options.source.options)
    asked = replace(request.audit, notes=(_NOT_INDEPENDENT,) if request.tuning else ())
    try:
        return replace(summary, audit=run_audit(dataset, None, asked, options.cluster, options.report))
    except QmfdistError as error:
        error.args = (f"{dataset.files} is finished, but its audit failed: {error}",)
        raise


def audit(
    store: Path | Dataset,
    source: Path | Iterable[Path] | None = None,
    *,
    probe: bool = False,
    split: str | None = None,
    originals: bool = True,
    limit: int | None = None,
    seed: int = 0,
    max_drop: float | None = None,
    restore: bool | Path = False,
    csv: Path | None = None,
    report: Path | None = None,
    model: Model | Sequence[Model] = DEFAULT_MODEL,
    preprocess: Preprocess | Sequence[Preprocess | None] | None = None,
    device: str = "auto",
    precision: str = "float32",
    runtime: str = "auto",
    trust_code: bool = False,
    cache: bool = True,
    storage_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    wait: float = WAIT,
    progress: Callable[[str, int, int, int], None] = lambda *_: None,
) -> AuditResult:
    """Run a store's decoded images and their originals through one model or several, on Dask workers.

    `probe` fits a linear classifier on each model's embeddings, to tell what training on the store costs.
    `split` measures one split alone, or tests the probe on it. `cache` keeps the originals' outputs on disk.
    `source` is where the originals are, if not where the store recorded. `max_drop` is a budget in
    percentage points, which sets `within_budget` in the result. `restore` is True for the shipped filter,
    or the file of another. A stopped audit resumes when it is called again with the same choices.
    """
    from qmfdist.retention.audit.run import run_audit

    if source is not None and not originals:
        raise UsageError("--source names the originals, so it conflicts with --no-originals")
    classifiers = classifier_specs(
        probe, model, preprocess, device=device, precision=precision, runtime=runtime, trust_code=trust_code
    )
    asked = AuditSettings(
        classifiers=classifiers,
        probe=probe,
        cache=cache,
        split=split,
        originals=originals,
        limit=limit,
        seed=seed,
        max_drop=max_drop,
        restore=restore,
        csv=csv,
        report=report,
    )
    cluster = ClusterSettings(workers, scheduler, client, wait)
    _require(classifiers, cluster)
    dataset = store if isinstance(store, Dataset) else open_store(store, storage_options)
    given = None if source is None else Source.parse(source, storage_options=storage_options)
    return run_audit(dataset, given, asked, cluster, progress)


def tune(
    src: Path | Iterable[Path],
    max_drop: float = 1.0,
    *,
    probe: bool = False,
    sizes: str | Iterable[int | str | None] | None = None,
    report: Path | None = None,
    split: str | None = None,
    codec: str = DEFAULT_CODEC,
    options: Mapping[str, Any] | None = None,
    resize: int | None = None,
    crop: int | None = None,
    max_side: int | None = None,
    ignore_exif: bool = False,
    range: tuple[float, float] | None = None,
    alpha: str = "white",
    max_pixels: int | None = None,
    labels: Path | None = None,
    label_map: Path | None = None,
    limit: int = TUNING_IMAGES,
    seed: int = 0,
    restore: bool | Path = False,
    model: Model | Sequence[Model] = DEFAULT_MODEL,
    preprocess: Preprocess | Sequence[Preprocess | None] | None = None,
    device: str = "auto",
    precision: str = "float32",
    runtime: str = "auto",
    trust_code: bool = False,
    cache: bool = True,
    storage_options: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    wait: float = WAIT,
    progress: Callable[[str, int, int], None] = lambda *_: None,
    **reading: Any,
) -> TuneResult:
    """Search on half of a sample of `limit` images, and confirm on the other half.

    `max_drop` is in percentage points of top-1 accuracy, or of changed predictions where the source has
    no usable labels. `options` are the codec's. Other keywords say how to read the source, as in
    `compress`. `split` draws the sample from one split alone.

    With `probe` the budget is on what training on the store costs. `sizes`, such as `[224, 256, "own"]`, are
    short sides to choose from. `report` is an HTML file for a plot of bytes against accuracy.
    """
    from qmfdist.retention.tune.run import run_tune

    classifiers = classifier_specs(
        probe, model, preprocess, device=device, precision=precision, runtime=runtime, trust_code=trust_code
    )
    asked = TuneSettings(
        classifiers=classifiers,
        max_drop=max_drop,
        probe=probe,
        cache=cache,
        limit=limit,
        seed=seed,
        restore=restore,
        split=split,
        sizes=checked_sizes(sizes),
        report=report,
    )
    cluster = ClusterSettings(workers, scheduler, client, wait)
    _require(classifiers, cluster)
    source = Source.parse(src, labels=labels, label_map=label_map, storage_options=storage_options, **reading)
    geometry = Geometry(resize, crop, max_side, ignore_exif, range, alpha, max_pixels)
    return run_tune(source, geometry, CodecSettings(codec, options or {}), asked, cluster, progress)


def _require(classifiers: Sequence[ClassifierSpec], cluster: ClusterSettings) -> None:
    """The driver needs torch only where its own processes are the workers."""
    if cluster.is_local:
        for each in classifiers:
            each.require()


def _tuned(store: Path, options: Options, asked: TuneSettings) -> tuple[Options, TuneResult | None]:
    """The options with a quality, and the tuning's result unless the store already had that quality."""
    from qmfdist.retention.tune.run import run_tune

    options.settings()  # refuses wrong ones before the long work
    with suppress(QmfdistError):  # the job will say what is wrong with the store
        stored = read_record(Files(store, options.source.options)).settings
        same = stored == replace(options.settings(existing=stored), quality=stored.quality)
        if options.budget and stored.budget == options.budget and same and not options.overwrite:
            return replace(options, codec=replace(options.codec, quality=stored.quality)), None
    _require(asked.classifiers, options.cluster)
    result = run_tune(options.source, options.geometry, options.codec, asked, options.cluster, options.report)
    if not result.within_budget:
        raise OverBudget(f"nothing was compressed. {result.verdict}")
    return replace(options, codec=replace(options.codec, quality=result.quality)), result
