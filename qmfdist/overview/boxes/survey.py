"""Settles each field of boxes over all the samples at hand, and says how."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from qmfdist.overview.boxes import coco, yolo
from qmfdist.overview.boxes.annotation import COCO, COLUMNS, CORNER_AND_SIZE, YOLO, Annotation
from qmfdist.overview.boxes.conventions import Convention, settle
from qmfdist.overview.pictures import colour, css
from qmfdist.overview.specimen import Specimen
from qmfdist.overview.text import short

_MOST_FIELDS = 20

Cases = Sequence[tuple[Specimen, Annotation]]


@dataclass
class Survey:
    conventions: dict[str, Convention] = field(default_factory=dict)
    explained: dict[str, str] = field(default_factory=dict)
    classes: dict[str, Counter[str]] = field(default_factory=dict)
    """For each field, the boxes of each class."""
    _numbers: dict[str | None, int] = field(default_factory=dict)

    def colour(self, label: str | None) -> str:
        """A class has one colour on the whole page."""
        return css(colour(self._numbers.setdefault(label, len(self._numbers) + 1)))


def survey(specimens: Sequence[Specimen], origins: Mapping[str, str], files: Mapping[str, bytes]) -> Survey:
    """It also gives the shapes their classes' names, from the attached `files`."""
    by_name: dict[str, list[tuple[Specimen, Annotation]]] = {}
    for specimen in specimens:
        for annotation in specimen.annotations:
            by_name.setdefault(annotation.name, []).append((specimen, annotation))
    result = Survey()
    for name, cases in list(by_name.items())[:_MOST_FIELDS]:
        first, upright, remark = cases[0][1], None, ""
        origin = origins.get(first.fields[0], "")
        if first.format == YOLO:
            upright, remark = _apply_yolo(cases, files)
        elif origin.startswith("column annotations of ") and ".json" in origin and cases[0][0].image_id:
            remark = _apply_coco(cases, files, origin)
        convention = settle([(annotation, specimen.placement) for specimen, annotation in cases], upright)
        result.conventions[name] = convention
        result.explained[name] = f"{_explain(convention, first)} {remark}".strip()
        result.classes[name] = Counter(
            shape.label for _, annotation in cases for shape in annotation.shapes if shape.label
        )
    return result


def _apply_yolo(cases: Cases, files: Mapping[str, bytes]) -> tuple[bool | None, str]:
    project = yolo.read_project(files)
    for _, annotation in cases:
        yolo.apply(project, annotation)
    remark = (
        f"The names are from {short(project.names_from)}." if project.names else "No file names the classes."
    )
    remark += " Keypoints are not drawn." * project.has_keypoints
    if project.settings and any(specimen.placement.orientation != 1 for specimen, _ in cases):
        return True, f"{remark} With {short(project.settings)}, boxes refer to the image as EXIF turns it."
    return None, remark


def _apply_coco(cases: Cases, files: Mapping[str, bytes], origin: str) -> str:
    keys = [coco.key_of(specimen.name, specimen.image_id) for specimen, _ in cases]
    entries = coco.read_entries(files, origin, set(keys))
    for key, (_, annotation) in zip(keys, cases, strict=True):
        size, names = entries.get(key, (None, {}))
        annotation.format, annotation.orders, annotation.stated_size = COCO, (CORNER_AND_SIZE,), size
        annotation.shapes = [
            shape._replace(label=names.get(shape.label or "", shape.label)) for shape in annotation.shapes
        ]
    return "" if entries else "The file that names the categories is no attachment, so they show as numbers."


def _explain(convention: Convention, first: Annotation) -> str:
    unit = "fractions of the image's sides" if convention.relative else "pixels"
    if first.format != COLUMNS:
        return f"{first.format} boxes, which are ({convention.orders[0]}) in {unit}."
    if convention.is_known:
        return f"Boxes, read as ({convention.orders[0]}) in {unit}, since {convention.reason}."
    if convention.orders:
        choices = " or ".join(f"({order})" for order in convention.orders)
        return (
            f"The convention of these boxes is not known: they may be {choices}, in {unit}. "
            "Each sample is drawn once for each."
        )
    tried = ", ".join(f"({order})" for order in first.orders)
    return (
        "The convention of these boxes is not known, and they are not drawn: in none of these orders do "
        f"they lie inside their images, as {unit}: {tried}."
    )
