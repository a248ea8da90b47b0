"""Sorts the keywords of `qmfdist.compress` into settings."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from inspect import signature
from typing import Any

import numpy as np

from qmfdist.cluster.settings import ClusterSettings
from qmfdist.codecs.settings import CodecSettings
from qmfdist.errors import UsageError
from qmfdist.jobs.compress.options import Options
from qmfdist.models.classifier import classifier_spec, classifier_specs
from qmfdist.retention.settings import AuditSettings, TuneSettings
from qmfdist.sources import Geometry, Source
from qmfdist.sources.reading import Reading
from qmfdist.storage.outputs import check_writable

_NOT_KEYWORDS = {"source", "geometry", "cluster", "budget", "on_dry_run"}


@dataclass(frozen=True)
class Request:
    """A compress job, with the tuning before it and the audit after it where they were asked for."""

    options: Options
    tuning: TuneSettings | None
    audit: AuditSettings | None
    budget: dict[str, Any] | None
    """What a store records of the tuning. A model given as an object has no name to record."""
    page: str | os.PathLike[str] | None = None
    """Where a dry run shows the dataset."""


def compress_request(src: Any, max_drop: float | None, audit: bool, keywords: Mapping[str, Any]) -> Request:
    rest = {key: value.item() if isinstance(value, np.generic) else value for key, value in keywords.items()}

    def take(*names: str) -> dict[str, Any]:
        taken = {name: rest.pop(name, None) for name in names}
        return {name: value for name, value in taken.items() if value is not None and value is not False}

    model = take(*signature(classifier_spec).parameters)
    probe, uncached = bool(rest.pop("probe", False)), rest.pop("cache", None) not in (None, True)
    if isinstance(model.get("model"), list | tuple) and len(model["model"]) == 1:
        (model["model"],) = model["model"]  # so a store's record is the same in either spelling
    judging = model | ({"probe": True} if probe else {})
    sample, outputs = take("limit", "seed"), take("report", "csv")
    source = Source.parse(src, **take("labels", "label_map", "storage_options", *Reading.keywords()))
    geometry = Geometry(**take(*(each.name for each in fields(Geometry) if each.name != "scaler")))
    cluster = ClusterSettings(**take(*(each.name for each in fields(ClusterSettings))))
    name, rate = rest.pop("codec", None), take("quality", "bpp", "fit")
    run = take(*(each.name for each in fields(Options) if each.name not in _NOT_KEYWORDS))
    codec_options = {**(rest.pop("codec_options", None) or {}), **take("effort")}
    codec = CodecSettings(name, {**codec_options, **rest}, **rate)  # what no one took is the codec's
    options = Options(source=source, codec=codec, geometry=geometry, cluster=cluster, **run)

    page = outputs.pop("report", None) if options.dry_run else None
    check_writable(page)
    if not audit:
        if "report" in outputs:
            raise UsageError("--report needs --audit or --dry-run; `qmfdist info --report` shows a store")
        _refuse(outputs, "--audit")
        if max_drop is None:
            _refuse(judging | sample | ({"no_cache": True} if uncached else {}), "--audit or --max-drop")
            return Request(options, None, None, None, page)
    common: dict[str, Any] = {
        "classifiers": classifier_specs(probe, **model),
        "probe": probe,
        "cache": not uncached,
    } | sample
    tuning = auditing = budget = None
    if audit:
        if options.dry_run:
            raise UsageError("--dry-run makes no store for --audit")
        auditing = AuditSettings(max_drop=max_drop, **common, **outputs)
    if max_drop is not None:
        if codec.quality is not None or codec.bpp is not None or options.append or options.repair:
            raise UsageError(
                "--max-drop chooses the quality, so it excludes --quality, --bpp, --append and --repair"
            )
        tuning = TuneSettings(max_drop=max_drop, **common)
        texts = {key: _text(value) for key, value in (judging | sample).items()}
        if None not in texts.values():
            budget = {"max_drop": max_drop} | texts
    return Request(options, tuning, auditing, budget, page)


def _text(value: object) -> str | None:
    """A choice as a store records it. An object has no such form."""
    if isinstance(value, list | tuple):
        texts = list(map(_text, value))
        return None if None in texts else json.dumps(texts)
    return str(value) if isinstance(value, str | int | os.PathLike) else None


def _refuse(given: Mapping[str, Any], needs: str) -> None:
    for name in given:
        raise UsageError(f"--{name.replace('_', '-')} needs {needs}")
