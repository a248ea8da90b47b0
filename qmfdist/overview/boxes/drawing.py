"""Puts a sample's boxes and outlines where its stored image has them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmfdist.overview.boxes.annotation import Annotation, corners
from qmfdist.overview.boxes.conventions import Reading
from qmfdist.sources.pixels.placement import Placement

SCALE = 1000
"""A drawing's coordinates run from 0 to this, on both axes."""
_MOST_CAPTIONS = 8


class Mark(NamedTuple):
    label: str | None
    colour: str
    box: tuple[int, int, int, int]
    """Left, top, width and height."""
    has_box: bool
    """False for an outline alone."""
    path: str
    is_runs: bool
    is_captioned: bool = False


def draw(
    annotation: Annotation, placement: Placement, reading: Reading, colour: Callable[[str | None], str]
) -> list[Mark]:
    """The shapes that the crop has left, with the largest first, so that it lies under the others."""
    unit = reading.size(placement) if reading.relative else (1, 1)
    if reading.upright:
        placement = replace(placement, source_size=placement.upright_size, orientation=1)

    def placed(numbers: Sequence[float]) -> NDArray[Any]:
        points = placement.points(np.reshape(numbers, (-1, 2)) * unit)
        return np.asarray((points * SCALE / placement.size).round().astype(np.int64))

    marks = []
    for shape in annotation.shapes:
        outlines = [placed(outline) for outline in shape.outlines]
        points = placed(corners(shape.quad, reading.order)) if shape.quad else np.concatenate(outlines)
        (left, top), (right, bottom) = points.min(axis=0).tolist(), points.max(axis=0).tolist()
        if min(right, bottom) >= 0 and max(left, top) <= SCALE:
            path = "".join(f"M{' '.join(map(str, outline.ravel().tolist()))}Z" for outline in outlines)
            box = left, top, right - left, bottom - top
            marks.append(Mark(shape.label, colour(shape.label), box, bool(shape.quad), path, shape.is_runs))
    marks.sort(key=lambda mark: -mark.box[2] * mark.box[3])
    return _captioned(marks)


def _captioned(marks: list[Mark]) -> list[Mark]:
    """The largest box of each class carries its name. The others share its colour."""
    named: set[str] = set()
    for number, mark in enumerate(marks):
        if mark.label and mark.label not in named and len(named) < _MOST_CAPTIONS:
            named.add(mark.label)
            marks[number] = mark._replace(is_captioned=True)
    return marks
