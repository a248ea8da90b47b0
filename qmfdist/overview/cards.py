"""A sample as the page shows it: one or more views of its image, and its texts."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from qmfdist.overview.boxes.annotation import Annotation
from qmfdist.overview.boxes.conventions import Reading, misfits
from qmfdist.overview.boxes.drawing import Mark, draw
from qmfdist.overview.boxes.survey import Survey
from qmfdist.overview.specimen import Specimen
from qmfdist.overview.text import counted, short, some

_MOST_TEXTS = 8
_MOST_KEYS = 12


class View(NamedTuple):
    uri: str
    title: str = ""
    marks: Sequence[Mark] = ()
    keys: Sequence[tuple[str, str]] = ()
    """Each name with its colour."""
    remark: str = ""


class Card(NamedTuple):
    name: str
    size: tuple[int, int]
    views: list[View]
    texts: list[tuple[str, str]]
    doubts: list[str]
    others: str
    """The fields that it has no room for."""


def make_card(specimen: Specimen, survey: Survey) -> Card:
    views: list[View] = []
    doubts: list[str] = []
    drawn = set(specimen.masks)
    for annotation in specimen.annotations:
        if convention := survey.conventions.get(annotation.name):
            readings = convention.readings(annotation, specimen.placement)
            readings = readings if annotation.shapes else readings[:1]
            views += [_view(specimen, annotation, reading, readings, survey) for reading in readings]
            doubts += [
                f"{short(annotation.name)}: {doubt}" for doubt in _doubts(specimen, annotation, readings)
            ]
            if len(readings) == 1 and not annotation.unread:
                drawn.update(annotation.fields)
    views = views or [View(specimen.picture)]
    views += [
        View(mask.uri, short(name), (), mask.keys, mask.remark) for name, mask in specimen.masks.items()
    ]
    shown = [name for name in specimen.texts if name not in drawn][:_MOST_TEXTS]
    others = [name for name in specimen.fields if name not in drawn and name not in shown]
    texts = [(short(name, 60), specimen.texts[name]) for name in shown]
    return Card(short(specimen.name), specimen.placement.size, views, texts, doubts, some(others, 10))


def _view(
    specimen: Specimen, annotation: Annotation, reading: Reading, among: list[Reading], survey: Survey
) -> View:
    marks = draw(annotation, specimen.placement, reading, survey.colour)
    conditions = []
    if len({each.order for each in among}) > 1:
        conditions.append(reading.order)
    if len({each.upright for each in among}) > 1:
        conditions.append("made on the turned image" if reading.upright else "made before turning")
    title = short(annotation.name) + f", if {', '.join(conditions)}" * bool(conditions)
    classes = Counter(mark.label for mark in marks if mark.label)
    keys = [
        (label + f" ×{count}" * (count > 1), survey.colour(label))
        for label, count in classes.most_common(_MOST_KEYS)
    ]
    remarks = {
        "no box": not annotation.shapes,
        f"{len(classes) - _MOST_KEYS} more classes": len(classes) > _MOST_KEYS,
        f"{len(annotation.shapes) - len(marks)} outside the picture": len(marks) < len(annotation.shapes),
        f"{annotation.more:,} more boxes or outlines not drawn": annotation.more,
    }
    remark = ", ".join(text for text, holds in remarks.items() if holds)
    return View(specimen.picture, title, marks, keys, remark)


def _doubts(specimen: Specimen, annotation: Annotation, readings: list[Reading]) -> list[str]:
    placement, doubts = specimen.placement, []
    if annotation.stated_size not in (None, placement.source_size, placement.upright_size):
        stated, found = (
            "×".join(map(str, size or ())) for size in (annotation.stated_size, placement.upright_size)
        )
        doubts.append(f"not drawn, since it is for an image of {stated}, and this one was {found}.")
    if len({reading.upright for reading in readings}) > 1:
        doubts.append("EXIF turns this image, and nothing says whether the boxes were made before or after.")
    if len(readings) == 1 and (outside := misfits(annotation, placement, readings[0])):
        doubts.append(f"{counted(outside, 'box')} past the source image's edge, or of negative size.")
    if annotation.unread:
        doubts.append(f"{annotation.unread:,} of its entries could not be read as a box.")
    return doubts
