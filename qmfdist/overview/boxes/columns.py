"""Boxes among a sample's cells: COCO's records, a Hugging Face struct, or a table's columns of sides."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from qmfdist.overview.boxes.annotation import (
    CENTRE_AND_SIZE,
    COLUMNS,
    CORNER_AND_SIZE,
    CORNERS,
    MOST_SHAPES,
    ORDERS,
    ROWS_FIRST,
    Annotation,
    Shape,
    number_of,
    quad_of,
    size_of,
)
from qmfdist.overview.boxes.coco import outlines_of
from qmfdist.overview.text import short
from qmfdist.sources.pixels.placement import Size

_BOX = re.compile(r"(?i)(^|[^a-z])(b|bnd|bounding)?box(es|s)?($|[^a-z])|xyxy|xywh")
_STATED_ORDERS = {"cxcywh": CENTRE_AND_SIZE, "xyxy": CORNERS, "yxyx": ROWS_FIRST, "ltwh": CORNER_AND_SIZE}
_EITHER_POINT = (CORNER_AND_SIZE, CENTRE_AND_SIZE)
_SIDES = [
    *((names, (CORNERS,)) for names in ("xmin ymin xmax ymax", "x0 y0 x1 y1", "x1 y1 x2 y2")),
    *((names, (CORNERS,)) for names in ("left top right bottom", "minx miny maxx maxy", "xtl ytl xbr ybr")),
    *(
        (f"{point} {size}", orders)
        for size in ("w h", "width height")
        for point, orders in (
            *((point, (CORNER_AND_SIZE,)) for point in ("left top", "xmin ymin", "x1 y1")),
            *((point, (CENTRE_AND_SIZE,)) for point in ("cx cy", "xcenter ycenter", "centerx centery")),
            ("x y", _EITHER_POINT),
        )
    ),
]
_LABELS = (
    *("categoryname", "classname", "labelname", "category", "categories", "label", "labels", "class"),
    *("classes", "name", "names", "categoryid", "categoryids", "classid", "classids", "labelid"),
)
_NAMES = ".name"
"""A field of class indices has their names in the field with this ending."""
_DEEPEST = 4

Record = Mapping[str, Any]


def read(row: Record) -> Iterator[Annotation]:
    cells = {
        name: _named(cell, row.get(name + _NAMES), _DEEPEST)
        for name, cell in row.items()
        if not (name.endswith(_NAMES) and name.removesuffix(_NAMES) in row)
    }
    for annotation in _find(cells, (), None):
        annotation.fields += tuple(name + _NAMES for name in annotation.fields)
        yield annotation


def _named(cell: Any, names: Any, depth: int) -> Any:
    """The cell with names in place of its class indices."""
    if names is None or not depth:
        return cell
    if isinstance(cell, dict) and isinstance(names, dict):
        return {key: _named(each, names.get(key), depth - 1) for key, each in cell.items()}
    if isinstance(cell, list) and isinstance(names, list) and len(cell) == len(names):
        return [_named(each, name, depth - 1) for each, name in zip(cell, names, strict=True)]
    return names if isinstance(cell, int) else cell


def _find(record: Record, path: tuple[str, ...], size: Size | None) -> Iterator[Annotation]:
    """A record is one box, or has a list in each of its columns, or holds further records."""
    keys = {re.sub(r"[^a-z0-9]|^b?box(?=_[xywhltrb])", "", key.lower()): key for key in record}
    sides, orders = _sides(keys)
    if not {keys.get("width"), keys.get("height")} & set(sides):
        size = size or _stated_size(record, keys)
    if sides:
        quads = [list(each) for each in zip(*(_listed(record[side]) for side in sides), strict=False)]
        own = path[:1] or tuple(sides)
        yield _gather(
            Annotation(".".join(path) or ", ".join(sides), own, COLUMNS, orders), quads, record, keys, size
        )
    for key, cell in record.items():
        here = (*path, key)
        if _BOX.search(key) and key not in sides and (boxes := _boxes(cell, key)):
            annotation = Annotation(".".join(here), here[:1], COLUMNS, boxes[1])
            yield _gather(annotation, boxes[0], record, keys, size)
        elif len(here) <= _DEEPEST and (inner := _as_columns(cell)):
            yield from _find(inner, here, size)


def _sides(keys: Mapping[str, str]) -> tuple[list[str], tuple[str, ...]]:
    """The four columns that make a box, and the orders that their names allow."""
    if "x3" not in keys:  # or they are a polygon's points
        for names, orders in _SIDES:
            if all(name in keys for name in names.split()):
                return [keys[name] for name in names.split()], orders
    return [], ()


def _stated_size(record: Record, keys: Mapping[str, str]) -> Size | None:
    for prefix in ("image", "img", ""):
        sides = [_listed(record.get(keys.get(prefix + side, ""))) for side in ("width", "height")]
        if all(side and all(each == side[0] for each in side) for side in sides):
            return size_of(sides[0][0], sides[1][0])
    return None


def _listed(cell: Any) -> list[Any]:
    return cell if isinstance(cell, list) else [] if cell is None else [cell]


def _as_columns(cell: Any) -> Record | None:
    if isinstance(cell, list) and cell and all(isinstance(each, dict) for each in cell):
        keys = dict.fromkeys(key for each in cell[:MOST_SHAPES] for key in each)
        return {key: [each.get(key) for each in cell] for key in list(keys)[:MOST_SHAPES]}
    return cell if isinstance(cell, dict) else None


def _boxes(cell: Any, key: str) -> tuple[list[Any], tuple[str, ...]] | None:
    """The entries of a column that is named for boxes, and their possible orders."""
    cell = _parsed(cell)
    entries = [cell] if quad_of(cell) else [_parsed(each) for each in _listed(cell)]
    if members := _as_columns(entries):
        sides, orders = _sides({re.sub(r"[^a-z0-9]", "", member.lower()): member for member in members})
        if not sides or len(members) > len(sides) or isinstance(members[sides[0]][0], list):
            return None  # these are records in their own right, which may have labels
        return [[each.get(side) for side in sides] for each in entries], orders
    if not any(map(quad_of, entries)):
        return None
    stated = [order for word, order in _STATED_ORDERS.items() if word in key.lower()]
    return entries, tuple(stated) or (_EITHER_POINT if "xywh" in key.lower() else ORDERS)


def _parsed(cell: Any) -> Any:
    """A CSV file has a list as text."""
    if isinstance(cell, str) and cell.startswith("["):
        try:
            return json.loads(cell)
        except (ValueError, RecursionError):
            return cell
    return cell


def _gather(
    annotation: Annotation, quads: list[Any], record: Record, keys: Mapping[str, str], size: Size | None
) -> Annotation:
    def column(*names: str) -> list[Any]:
        found = (_listed(record[keys[name]]) for name in names if name in keys)
        return next((cells for cells in found if len(cells) == len(quads)), [None] * len(quads))

    if (first := quad_of(quads[0]) if quads else None) and size:
        own_sizes = size_of(*first[2:]), size_of(first[2] - first[0], first[3] - first[1])
        size = None if size in own_sizes else size  # `width` and `height` may be the box's
    annotation.stated_size = size
    rows = zip(quads, column(*_LABELS), column("area"), column("segmentation"), strict=True)
    for quad, label, area, region in rows:
        name = short(label, 60) if isinstance(label, str | int | float) else None
        outlines = outlines_of(region) if len(annotation.shapes) < MOST_SHAPES else ()
        annotation.add(Shape(name, quad_of(quad), outlines, number_of(area), isinstance(region, dict)))
    return annotation
