"""COCO-style JSON: a list of `images`, and `annotations` that point at them by id. They meet on disk."""

import marshal
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from operator import itemgetter
from typing import Any

from qmfdist.sources.tables.records import Document
from qmfdist.sources.tables.sheet import Record, Sheet
from qmfdist.storage import scratch

ANNOTATIONS, CATEGORY = "annotations", "category_id"
_NAMES = ("file_name", "filename", "coco_url")
_REGIONS = {"bbox", "segmentation", "keypoints", "segments_info"}
_SCHEMA = """
CREATE TABLE annotation (image TEXT, number INT, content BLOB, PRIMARY KEY (image, number)) WITHOUT ROWID;
CREATE TABLE image (id TEXT, name BLOB);
"""


def coco_sheet(document: Document) -> Sheet | None:
    first = None if document.is_list else next(document.items("images"), None)
    name = next((key for key in _NAMES if key in first), None) if isinstance(first, dict) else None
    if name is None:
        return None
    where, example = document.text.location, next(document.items(ANNOTATIONS), None)
    images = (image for image in document.items("images") if isinstance(image, dict) and name in image)
    if not (isinstance(example, dict) and "image_id" in example):  # the images' records are all there is
        records = (Record(n, str(image.pop(name)), image) for n, image in enumerate(images, 1))
        return Sheet(where, records, list(first or ()), name, [], [], typed=True)
    # A category is the image's class only where it is not that of a region.
    labels = [CATEGORY] if CATEGORY in example and not any(example.get(key) for key in _REGIONS) else []
    columns = [name, "image_id", ANNOTATIONS, *labels]
    sheet = Sheet(
        where, _records(document, images, name, bool(labels)), columns, name, labels, [], typed=True
    )
    if labels:
        categories = (each for each in document.items("categories") if isinstance(each, dict))
        sheet.classes = {
            each["id"]: str(each["name"])
            for each in categories
            if type(each.get("id")) is int and "name" in each
        }
    return sheet


def _records(
    document: Document, images: Iterator[dict[str, Any]], name: str, labelled: bool
) -> Iterator[Record]:
    with closing(scratch.database(_SCHEMA)) as db:
        annotations = (each for each in document.items(ANNOTATIONS) if isinstance(each, dict))
        rows = ((str(each.get("image_id")), n, marshal.dumps(each)) for n, each in enumerate(annotations))
        db.executemany("INSERT INTO annotation VALUES (?, ?, ?)", rows)
        named = ((str(image.get("id")), marshal.dumps((image[name], image.get("id")))) for image in images)
        db.executemany("INSERT INTO image VALUES (?, ?)", named)
        query = (
            "SELECT image.rowid, name, content FROM image LEFT JOIN annotation ON image = id ORDER BY 1, "
            "number"
        )
        for (line, packed), group in groupby(db.execute(query), itemgetter(0, 1)):
            file, identity = marshal.loads(packed)
            own = [marshal.loads(content) for _, _, content in group if content]
            cells = {"image_id": identity, ANNOTATIONS: own}
            if labelled and (categories := list(dict.fromkeys(str(each.get(CATEGORY)) for each in own))):
                ids = [each.get(CATEGORY) for each in own]
                cells[CATEGORY] = ids[0] if len(categories) == 1 else ids
            yield Record(line, str(file), cells)
