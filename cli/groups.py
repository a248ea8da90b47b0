"""Flags that travel together. A command takes each group as one parameter: a dict of keywords."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Annotated, Any

from qmfdist.cluster.settings import WAIT

from . import classifier
from . import options as o

Keywords = dict[str, Any]


@dataclass(frozen=True)
class _Group:
    flags: Callable[..., Keywords]
    """Its parameters are the flags, and it returns them as the public functions' keywords."""


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with each group's flags in the place of its parameter."""
    groups: dict[str, _Group] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        marks = getattr(parameter.annotation, "__metadata__", ())
        if marks and isinstance(marks[0], _Group):
            groups[parameter.name] = marks[0]
            parameters += inspect.signature(marks[0].flags).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def expanded(**given: Any) -> None:
        made = {
            name: group.flags(**{flag: given.pop(flag) for flag in inspect.signature(group.flags).parameters})
            for name, group in groups.items()
        }
        command(**given, **made)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded


def _source(
    labels: o.Labels = None,
    label_map: o.LabelMap = None,
    label_column: o.LabelColumn = None,
    class_level: o.ClassLevel = None,
    no_labels: o.NoLabels = False,
    image_column: o.ImageColumn = None,
    field: o.Fields = None,
    no_fields: o.NoFields = False,
    include: o.Include = None,
    exclude: o.Exclude = None,
    zip_encoding: o.ZipEncoding = None,
    storage_option: o.StorageOptions = None,
) -> Keywords:
    keywords = dict(locals())
    return {"storage_options": o.storage_options(keywords.pop("storage_option")), **keywords}


def _geometry(
    resize: o.Resize = None,
    crop: o.Crop = None,
    max_side: o.MaxSide = None,
    ignore_exif: o.IgnoreExif = False,
    range: o.Range = None,
    alpha: o.Alpha = "white",
    max_pixels: o.MaxPixels = None,
) -> Keywords:
    return dict(locals()) | {"range": o.value_range(range)}


def _compared_geometry(
    resize: o.Resize = None,
    crop: o.Crop = None,
    max_side: o.MaxSide = None,
    ignore_exif: o.IgnoreExif = False,
    value_range: o.ValueRange = None,
    alpha: o.Alpha = "white",
    max_pixels: o.MaxPixels = None,
) -> Keywords:
    """For `compare`, whose --range is the range of rates."""
    values = o.value_range(value_range, "--value-range")
    return _geometry(resize, crop, max_side, ignore_exif, None, alpha, max_pixels) | {"range": values}


def _model(
    model: classifier.Model = None,
    device: classifier.Device = None,
    precision: classifier.Precision = None,
    runtime: classifier.Runtime = None,
    trust_code: classifier.TrustCode = False,
) -> Keywords:
    return {name: value for name, value in locals().items() if value}


def _models(
    model: classifier.Models = None,
    probe: classifier.Probe = False,
    device: classifier.Device = None,
    precision: classifier.Precision = None,
    runtime: classifier.Runtime = None,
    trust_code: classifier.TrustCode = False,
    no_cache: classifier.NoCache = False,
) -> Keywords:
    given = {name: value for name, value in locals().items() if value}
    return given | {"cache": False} if given.pop("no_cache", False) else given


def _cluster(workers: o.Workers = None, scheduler: o.Scheduler = None, wait: o.Wait = WAIT) -> Keywords:
    return dict(locals())


Source = Annotated[Keywords, _Group(_source)]
Geometry = Annotated[Keywords, _Group(_geometry)]
ComparedGeometry = Annotated[Keywords, _Group(_compared_geometry)]
Model = Annotated[Keywords, _Group(_model)]
Models = Annotated[Keywords, _Group(_models)]
Cluster = Annotated[Keywords, _Group(_cluster)]
