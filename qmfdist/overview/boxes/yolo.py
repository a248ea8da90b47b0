"""YOLO's text files: a line is a class, and a box or an outline in fractions of the image's sides."""

import io
import posixpath
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from qmfdist.overview.boxes.annotation import CENTRE_AND_SIZE, YOLO, Annotation, Shape, numbers_of, quad_of
from qmfdist.overview.text import short
from qmfdist.store.values import text_of

_LINE = re.compile(r"\s*\d{1,9}(\.0*)?(\s+[-+.\deE]+){4}")
_SLACK = 0.5
"""How far a box of a careless tool may reach past the image."""
_NAME_FILES = re.compile(r"(classes|labels|obj)\.txt|.*\.names|_darknet\.labels")
_MOST_FILES = 20
_LARGEST_FILE = 1 << 20


class Project(NamedTuple):
    """What the files beside the labels say."""

    names: dict[str, str]
    names_from: str | None
    settings: str | None
    """The YAML file that makes it a dataset of Ultralytics, which turns images upright."""
    has_keypoints: bool


def read(name: str, text: str, file: str | None) -> Annotation | None:
    """A line with more numbers gives both a box and an outline, until the project tells which it is."""
    if not (file and file.lower().endswith(".txt") and _LINE.match(text)):
        return None
    annotation = Annotation(name, (name,), YOLO, (CENTRE_AND_SIZE,))
    for line in filter(str.strip, io.StringIO(text, None)):
        numbers = numbers_of(line.split()) if _LINE.match(line) else None
        if not numbers or not all(-_SLACK <= number <= 1 + _SLACK for number in numbers[1:5]):
            annotation.unread += 1
            continue
        label, *rest = numbers
        is_outline = len(rest) >= 6 and len(rest) % 2 == 0 and max(rest) <= 1 + _SLACK
        annotation.add(Shape(str(int(label)), quad_of(rest[:4]), [rest] if is_outline else ()))
    has_fractions = any(number % 1 for shape in annotation.shapes for number in shape.quad or ())
    return annotation if has_fractions else None


def apply(project: Project, annotation: Annotation) -> None:
    for number, shape in enumerate(annotation.shapes):
        if shape.outlines:
            shape = shape._replace(outlines=()) if project.has_keypoints else shape._replace(quad=None)
        annotation.shapes[number] = shape._replace(label=project.names.get(shape.label or "", shape.label))


def read_project(attachments: Mapping[str, bytes]) -> Project:
    """Files that disagree give no names."""
    lists: dict[str, dict[str, str]] = {}
    settings: dict[str, dict[str, Any]] = {}
    wanted = [
        name
        for name in attachments
        if name.endswith((".yaml", ".yml")) or _NAME_FILES.fullmatch(posixpath.basename(name))
    ]
    for name in wanted[:_MOST_FILES]:
        if len(data := attachments[name]) > _LARGEST_FILE:
            continue
        if not name.endswith((".yaml", ".yml")):
            lists[name] = _numbered([line.strip() for line in text_of(data).strip().splitlines()])
        elif (found := _yaml(data)) and isinstance(found.get("names"), list | dict):
            settings[name] = found
    lists = {name: _numbered(found["names"]) for name, found in settings.items()} or lists
    first = next(iter(lists), None)
    names = lists[first] if first and all(each == lists[first] for each in lists.values()) else {}
    has_keypoints = any("kpt_shape" in found for found in settings.values())
    return Project(names, first if names else None, next(iter(settings), None), has_keypoints)


def _yaml(data: bytes) -> dict[str, Any] | None:
    import yaml

    with suppress(yaml.YAMLError, RecursionError):
        found = yaml.load(data, yaml.BaseLoader)  # this makes only texts, lists and dicts: `no` is a name
        return found if isinstance(found, dict) else None
    return None


def _numbered(names: list[Any] | dict[Any, Any]) -> dict[str, str]:
    pairs = names.items() if isinstance(names, dict) else enumerate(names)
    return {str(number): short(name, 60) for number, name in pairs if name and isinstance(name, str)}
