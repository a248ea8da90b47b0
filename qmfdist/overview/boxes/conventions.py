"""What a field's numbers mean. A reading is ruled out only by evidence, and several may be left."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qmfdist.overview.boxes.annotation import (
    COLUMNS,
    CORNER_AND_SIZE,
    CORNERS,
    YOLO,
    Annotation,
    Quad,
    corners,
)
from qmfdist.sources.pixels.placement import Placement, Size

_OVERHANG = 0.03
"""The share of the image's side by which a sound box may reach past it."""
_MOST_MISFITS = 0.1
_STRAYS = 0.02
_LARGEST_FRACTION = 1.5

Case = tuple[Annotation, Placement]


class Reading(NamedTuple):
    order: str
    relative: bool
    """Whether the numbers are fractions of the image's sides, and not pixels."""
    upright: bool
    """Whether they refer to the image as EXIF turns it, and not to the pixels as the file has them."""

    def size(self, placement: Placement) -> Size:
        return placement.upright_size if self.upright else placement.source_size

    def fits(self, quad: Quad, placement: Placement) -> bool:
        width, height = (1, 1) if self.relative else self.size(placement)
        left, top, right, bottom = corners(quad, self.order)
        slack = 0 if self.relative else 1
        return all(
            -(_OVERHANG * side + slack) <= low <= high <= (1 + _OVERHANG) * side + slack
            for low, high, side in ((left, right, width), (top, bottom, height))
        )


@dataclass(frozen=True)
class Convention:
    """Of one field."""

    orders: tuple[str, ...]
    """One where it is known, and none where no order fits."""
    reason: str
    relative: bool
    upright: bool | None

    @property
    def is_known(self) -> bool:
        return len(self.orders) == 1

    def readings(self, annotation: Annotation, placement: Placement) -> list[Reading]:
        """Those that are possible for one sample."""
        frames = _frames(annotation, placement, self.upright)
        found = [Reading(order, self.relative, upright) for order in self.orders for upright in frames]
        if len(frames) == 1:
            return found
        return [reading for reading in found if not misfits(annotation, placement, reading)] or found


def misfits(annotation: Annotation, placement: Placement, reading: Reading) -> int:
    return sum(not reading.fits(shape.quad, placement) for shape in annotation.shapes if shape.quad)


def settle(cases: Sequence[Case], upright: bool | None = None) -> Convention:
    """From all the samples at hand. `upright` is given where the format decides it."""
    first = cases[0][0]
    quads = [shape.quad for annotation, _ in cases for shape in annotation.shapes if shape.quad]
    fractions = sum(max(map(abs, quad)) <= _LARGEST_FRACTION for quad in quads)
    relative = first.format == YOLO or (first.format == COLUMNS and 2 * fractions > len(quads))
    if upright is None:
        stated = {
            frames[0] for case in cases if len(frames := _stated_frames(*case)) == 1 and _is_turned(case)
        }
        upright = stated.pop() if len(stated) == 1 else None
    orders = tuple(dict.fromkeys(order for annotation, _ in cases for order in annotation.orders))
    if len(orders) == 1:
        return Convention(orders, "their names say so", relative, upright)

    def failures(order: str) -> int:
        return sum(
            min(
                (misfits(*case, Reading(order, relative, each)) for each in _frames(*case, upright)),
                default=0,
            )
            for case in cases
        )

    failed = {order: failures(order) for order in orders}
    allowed = min(min(failed.values()) + _STRAYS * len(quads), _MOST_MISFITS * len(quads))
    fitting = tuple(order for order in orders if failed[order] <= allowed)
    # `area` is a key of COCO's records, whose boxes start at the top left corner.
    by_area = [order for order in (CORNER_AND_SIZE, CORNERS) if order in orders and _has_areas(cases, order)]
    if len(by_area) == 1 and (by_area[0] in fitting or not fitting):
        return Convention(tuple(by_area), "that gives the areas beside them", relative, upright)
    return Convention(fitting, "no other order keeps them inside their images", relative, upright)


def _has_areas(cases: Iterable[Case], order: str) -> bool:
    agreed = []
    for annotation, _ in cases:
        for shape in annotation.shapes:
            if shape.quad and shape.area:
                left, top, right, bottom = corners(shape.quad, order)
                agreed.append(abs((right - left) * (bottom - top) - shape.area) <= 0.02 * shape.area)
    return sum(agreed) > (1 - _MOST_MISFITS) * len(agreed)


def _is_turned(case: Case) -> bool:
    return case[1].orientation != 1


def _stated_frames(annotation: Annotation, placement: Placement) -> list[bool]:
    """Each value of `upright` that the annotation's own size allows."""
    sizes = {True: placement.upright_size} | (
        {False: placement.source_size} if placement.orientation != 1 else {}
    )
    return [upright for upright, size in sizes.items() if annotation.stated_size in (None, size)]


def _frames(annotation: Annotation, placement: Placement, upright: bool | None) -> list[bool]:
    frames = _stated_frames(annotation, placement)
    return [upright] if len(frames) == 2 and upright is not None else frames
