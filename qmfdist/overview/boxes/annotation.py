"""The boxes of one field of one sample, with their numbers as they were written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qmfdist.sources.pixels.placement import Size

MOST_SHAPES = 200
MOST_POINTS = 4000
_LARGEST = 1e9

Quad = tuple[float, float, float, float]

CORNERS = "left, top, right, bottom"
CORNER_AND_SIZE = "left, top, width, height"
CENTRE_AND_SIZE = "centre x, centre y, width, height"
ROWS_FIRST = "top, left, bottom, right"
ORDERS = (CORNER_AND_SIZE, CORNERS, CENTRE_AND_SIZE, ROWS_FIRST)

COCO, VOC, YOLO, COLUMNS = "COCO", "VOC", "YOLO", "columns"


class Shape(NamedTuple):
    label: str | None
    quad: Quad | None
    outlines: Sequence[Sequence[float]] = ()
    """Each as x, y, x, y and so on."""
    area: float | None = None
    is_runs: bool = False
    """Whether the outlines are the strips of a run-length mask."""


@dataclass
class Annotation:
    name: str
    """The field, or the path to the boxes in it."""
    fields: tuple[str, ...]
    """Those that the drawing stands for."""
    format: str
    orders: tuple[str, ...]
    """What the four numbers may be, as far as the format or their names tell."""
    shapes: list[Shape] = field(default_factory=list)
    stated_size: Size | None = None
    """The image's width and height, as the annotation has them."""
    unread: int = 0
    """Entries that are no box."""
    more: int = 0
    """Shapes past the most that are drawn."""
    _points: int = 0

    def add(self, shape: Shape) -> None:
        if shape.quad is None and not shape.outlines:
            self.unread += 1
        elif len(self.shapes) == MOST_SHAPES:
            self.more += 1
        else:
            points = sum(map(len, shape.outlines)) // 2
            if self._points + points > MOST_POINTS:
                shape, points = shape._replace(outlines=()), 0
                self.more += 1
            self._points += points
            self.shapes += [shape] if shape.quad or shape.outlines else []


def corners(quad: Quad, order: str) -> Quad:
    """Left, top, right and bottom."""
    a, b, c, d = quad
    if order == CORNER_AND_SIZE:
        return a, b, a + c, b + d
    if order == CENTRE_AND_SIZE:
        return a - c / 2, b - d / 2, a + c / 2, b + d / 2
    return (b, a, d, c) if order == ROWS_FIRST else quad


def number_of(value: Any) -> float | None:
    """A finite number, also from its text."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and abs(number) < _LARGEST else None


def numbers_of(values: Any) -> list[float] | None:
    if not isinstance(values, list):
        return None
    numbers = [number for value in values if (number := number_of(value)) is not None]
    return numbers if len(numbers) == len(values) else None


def quad_of(values: Any) -> Quad | None:
    numbers = numbers_of(values)
    return (numbers[0], numbers[1], numbers[2], numbers[3]) if numbers and len(numbers) == 4 else None


def size_of(width: Any, height: Any) -> Size | None:
    sides = numbers_of([width, height])
    return (round(sides[0]), round(sides[1])) if sides and min(sides) >= 1 else None
