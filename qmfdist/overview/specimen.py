"""What the page needs of one sample: small pictures, the start of each text, and the boxes as written."""

import json
from dataclasses import dataclass, field
from typing import Any

from qmfdist.codecs.base import Pixels
from qmfdist.overview import pictures
from qmfdist.overview.boxes import columns, voc, yolo
from qmfdist.overview.boxes.annotation import Annotation
from qmfdist.overview.pictures import MaskPicture
from qmfdist.overview.text import counted, short, visible
from qmfdist.sources import BadImage
from qmfdist.sources.pixels import masks
from qmfdist.sources.pixels.placement import Placement, Size
from qmfdist.store.sample import Sample
from qmfdist.store.values import ARRAY, BYTES, TEXT, Value

_MOST_FIELDS = 200
_MOST_MASKS = 4
_MOST_ANNOTATIONS = 4
_MOST_TAGS = 100
_LONGEST_TEXT, _LONGEST_JSON = 400, 160
_LARGEST_PARSED = 16 << 20


@dataclass
class Specimen:
    name: str
    placement: Placement
    picture: str
    fields: list[str]
    masks: dict[str, MaskPicture] = field(default_factory=dict)
    annotations: list[Annotation] = field(default_factory=list)
    texts: dict[str, str] = field(default_factory=dict)
    """Of the fields that are not masks."""
    tags: dict[str, list[str]] = field(default_factory=dict)
    """The fields that are lists of names or numbers."""
    image_id: str | None = None
    """As COCO's JSON knows it."""


def examine(sample: Sample, side: int) -> Specimen:
    """Its pictures are at most `side` pixels a side."""
    size = sample.image.shape[1], sample.image.shape[0]
    small = pictures.shrunk(sample.image, side)
    placement = sample.placement or Placement(size, 1, size, (0, 0), size)
    specimen = Specimen(sample.name, placement, pictures.picture_uri(small), list(sample.fields))
    row: dict[str, Any] = {}
    for name in specimen.fields[:_MOST_FIELDS]:
        value = sample.fields.stored(name)
        assert value
        if value.kind == ARRAY:
            _add_array(specimen, name, value, small)
        elif value.kind == BYTES:
            specimen.texts[name] = f"({counted(len(value.data), 'byte')})"
        elif len(value.data) > _LARGEST_PARSED:
            start = value.data[: 4 * _LONGEST_TEXT].decode("utf-8", "replace")[:_LONGEST_TEXT]
            specimen.texts[name] = f"{visible(start)}… ({len(value.data):,} bytes in all)"
        else:
            try:
                cell = value.read()
                specimen.texts[name], row[name] = _start(cell), cell
            except RecursionError:
                specimen.texts[name] = "(JSON that is nested too deeply to show)"
                continue
            if value.kind == TEXT:
                specimen.annotations += filter(
                    None, [voc.read(name, cell) or yolo.read(name, cell, value.file)]
                )
            elif isinstance(cell, list) and all(isinstance(each, str | int) for each in cell):
                specimen.tags[name] = [short(each, 60) for each in cell[:_MOST_TAGS]]
    specimen.annotations = [*specimen.annotations, *columns.read(row)][:_MOST_ANNOTATIONS]
    specimen.image_id = short(row["image_id"]) if "image_id" in row else None
    return specimen


def _captions(cell: Any) -> str | None:
    """The captions, one a line, of a list of sentences or of records such as COCO's."""
    if not (isinstance(cell, list) and cell):
        return None
    lines = [each.get("caption") if isinstance(each, dict) else each for each in cell]
    sentences = [line.strip() for line in lines if isinstance(line, str)]
    return "\n".join(sentences) if len(sentences) == len(cell) and " " in sentences[0] else None


def _start(cell: Any) -> str:
    cell = _captions(cell) or cell
    if isinstance(cell, dict) and "caption" in cell:
        cell = {"caption": None} | cell  # first, where it is not cut off
    is_text = isinstance(cell, str)
    text = cell.strip() if is_text else json.dumps(cell, ensure_ascii=False, default=lambda _: "(bytes)")
    longest = _LONGEST_TEXT if is_text else _LONGEST_JSON
    return visible(text[:longest]) + f"… ({len(text):,} characters in all)" * (len(text) > longest)


def _add_array(specimen: Specimen, name: str, value: Value, small: Pixels) -> None:
    size = specimen.placement.size
    small_size: Size = small.shape[1], small.shape[0]
    try:
        array = value.read()
        values = masks.laid_on(value.data, Placement(size, 1, small_size, (0, 0), small_size))
    except BadImage as error:
        specimen.texts[name] = f"(not drawn: {short(error, _LONGEST_TEXT)})"
        return
    # A mask that followed its image has the stored size. Any other was kept as it was.
    followed = specimen.placement.is_identity or size[::-1] in (array.shape[:2], array.shape[1:])
    described = f"an array of {'×'.join(map(str, array.shape)) or 'one'} {short(array.dtype, 30)}"
    if values is None or not followed:
        specimen.texts[name] = f"({described}, not drawn: it does not have the image's shape)"
    elif len(specimen.masks) == _MOST_MASKS:
        specimen.texts[name] = f"({described}, not drawn: a sample shows {_MOST_MASKS} masks)"
    else:
        specimen.masks[name] = pictures.mask_picture(values, small)
