"""COCO's outlines, and what only its whole file knows: the categories' names and the images' sizes."""

import io
import posixpath
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qmfdist.overview.boxes.annotation import numbers_of, size_of
from qmfdist.overview.text import short
from qmfdist.sources.pixels.placement import Size
from qmfdist.store.values import text_of

_GRID = 96
"""A run-length mask is drawn with at most this many cells a side."""
_LONGEST_RUNS = 1 << 20
_LONGEST_RUN = 1 << 40
_MOST_FILES = 24

Key = tuple[str, str | None]
"""An image's file name without its folders, and its id."""


class Entry(NamedTuple):
    size: Size | None
    names: dict[str, str]


def outlines_of(segmentation: Any) -> list[list[float]]:
    """Polygons as they are, and a run-length mask as upright strips."""
    if isinstance(segmentation, dict):
        return _strips(segmentation.get("size"), segmentation.get("counts"))
    polygons = map(numbers_of, segmentation if isinstance(segmentation, list) else ())
    return [polygon for polygon in polygons if polygon and len(polygon) >= 6 and len(polygon) % 2 == 0]


def _strips(size: Any, counts: Any) -> list[list[float]]:
    sides = size_of(size[1], size[0]) if isinstance(size, list) and len(size) == 2 else None
    runs = numbers_of(_unpacked(counts) if isinstance(counts, str) else counts)
    if not sides or not runs or min(runs) < 0 or sum(runs) != sides[0] * sides[1]:
        return []
    xs, ys = (np.linspace(0, side, min(side, _GRID) + 1) for side in sides)
    columns, rows = (((edges[:-1] + edges[1:]) // 2) for edges in (xs, ys))
    # The runs go down the columns, and the first is outside.
    inside = np.cumsum(runs).searchsorted(columns[:, None] * sides[1] + rows, "right") % 2
    column, row = np.nonzero(np.diff(inside, axis=1, prepend=0, append=0))
    strips = zip(xs[column[::2]], xs[column[::2] + 1], ys[row[::2]], ys[row[1::2]], strict=True)
    return [list(map(float, (x0, y0, x1, y0, x1, y1, x0, y1))) for x0, x1, y0, y1 in strips]


def _unpacked(text: str) -> list[int] | None:
    """Each run is signed groups of 5 bits, and from the fourth on a change from the run two before."""
    runs: list[int] = []
    value = shift = 0
    for character in text[:_LONGEST_RUNS]:
        bits = ord(character) - 48
        value |= (bits & 31) << shift
        shift += 5
        if value > _LONGEST_RUN:
            return None
        if not bits & 32:
            value -= (1 << shift) if bits & 16 else 0
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


def key_of(name: str, image_id: str | None) -> Key:
    return posixpath.splitext(name.replace("\\", "/").rpartition("/")[2])[0], image_id


def read_entries(attachments: Mapping[str, bytes], origin: str, wanted: Collection[Key]) -> dict[Key, Entry]:
    """What the files of a field's `origin` say of these images. Two files that disagree say nothing."""
    files = [name for name in attachments if name.lower().endswith(".json")]
    named = [name for name in files if name in origin]
    entries: dict[Key, list[Entry]] = {}
    for name in [*dict.fromkeys([*named, *files * origin.endswith(" more")])][:_MOST_FILES]:
        data = attachments[name]
        data = data if data[:1] == b"{" and data[1:2] != b"\0" else text_of(data).encode("utf-8", "replace")
        sizes = {
            key: size_of(image.get("width"), image.get("height"))
            for image in _records(data, "images")
            if (key := key_of(_file_of(image), short(image.get("id")))) in wanted
        }
        categories = _records(data, "categories") if sizes else []
        names = {str(each.get("id")): short(each["name"], 60) for each in categories if "name" in each}
        for key, size in sizes.items():
            entries.setdefault(key, []).append(Entry(size, names))
    return {key: found[0] for key, found in entries.items() if all(each == found[0] for each in found)}


def _file_of(image: dict[str, Any]) -> str:
    return str(image.get("file_name") or image.get("filename") or image.get("coco_url"))


def _records(data: bytes, key: str) -> list[dict[str, Any]]:
    """One list of the file. Its annotations, which are most of it, take no memory."""
    import ijson

    with suppress(ijson.JSONError, UnicodeError):
        found = next(ijson.items(io.BytesIO(data), key, use_float=True), None)
        return [each for each in found if isinstance(each, dict)] if isinstance(found, list) else []
    return []
