"""Datasets whose annotations outline a red rectangle, and a reader of the page that shows them."""

import base64
import io
import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageOps
from stores import make_store

import qmfdist
from qmfdist.overview.of_store import write_store_page

WIDTH, HEIGHT = 120, 80
BOXES = [(30, 4, 64, 44), (62, 38, 112, 76), (40, 20, 70, 50), (4, 10, 88, 36)]
"""Left, top, right and bottom, in the pixels as the file has them."""


def scene(box, orientation=1):
    pixels = np.full((HEIGHT, WIDTH, 3), 90, np.uint8)
    pixels[box[1] : box[3], box[0] : box[2]] = 255, 0, 0
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = orientation
    Image.fromarray(pixels).save(file, "JPEG", quality=98, subsampling=0, exif=exif)
    return file.getvalue()


def red_part(image):
    pixels = np.asarray(image.convert("RGB"), int)
    rows, columns = np.nonzero(pixels[..., 0] - pixels[..., 1] > 127)
    return int(columns.min()), int(rows.min()), int(columns.max()) + 1, int(rows.max()) + 1


def as_annotated(box, orientation, upright):
    """The box and the image's size, as a tool that does or does not obey EXIF sees them."""
    image = Image.open(io.BytesIO(scene(box, orientation)))
    image = ImageOps.exif_transpose(image) if upright else image
    return red_part(image), image.size


def put(folder, files):
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def write_coco(folder, orientations=(1, 1, 1, 1), upright=False, name="ball"):
    document = {"images": [], "annotations": [], "categories": [{"id": 7, "name": name}]}
    for number, orientation in enumerate(orientations):
        box = BOXES[number % len(BOXES)]
        (left, top, right, bottom), (width, height) = as_annotated(box, orientation, upright)
        put(folder, {f"val/{number}.jpg": scene(box, orientation)})
        image = {"id": number, "file_name": f"{number}.jpg", "width": width, "height": height}
        region = {"bbox": [left, top, right - left, bottom - top]}
        region["segmentation"] = [[left, top, right, top, right, bottom]]
        document["images"].append(image)
        document["annotations"].append({"id": number, "image_id": number, "category_id": 7} | region)
    return put(folder, {"annotations/instances_val.json": document})


def voc_xml(box, size, name="ball"):
    sides = "".join(
        f"<{tag}>{n}</{tag}>" for tag, n in zip(("xmin", "ymin", "xmax", "ymax"), box, strict=True)
    )
    return (
        f'<?xml version="1.0" encoding="utf-8"?><annotation><size><width>{size[0]}</width>'
        f"<height>{size[1]}</height></size><object><name>{name}</name><bndbox>{sides}</bndbox></object>"
        "</annotation>"
    )


def write_voc(folder, orientations=(1, 1, 1, 1), upright=False):
    for number, orientation in enumerate(orientations):
        box = BOXES[number % len(BOXES)]
        xml = voc_xml(*as_annotated(box, orientation, upright))
        put(folder, {f"JPEGImages/{number}.jpg": scene(box, orientation), f"Annotations/{number}.xml": xml})
    return folder


def write_yolo(folder, orientations=(1, 1, 1, 1), upright=True, names=None):
    for number, orientation in enumerate(orientations):
        box = BOXES[number % len(BOXES)]
        (left, top, right, bottom), (w, h) = as_annotated(box, orientation, upright)
        line = (
            f"1 {(left + right) / 2 / w} {(top + bottom) / 2 / h} {(right - left) / w} {(bottom - top) / h}\n"
        )
        put(
            folder,
            {f"images/train/{number}.jpg": scene(box, orientation), f"labels/train/{number}.txt": line},
        )
    return put(folder, {"data.yaml": "names:\n  0: no\n  1: ball\n"} if names is None else names)


def write_table(folder, row, boxes=BOXES, features=None):
    """Hugging Face's Parquet, with the cells `row(left, top, right, bottom)` beside each image."""
    rows = [{"image": {"bytes": scene(box), "path": f"{n}.jpg"}} | row(*box) for n, box in enumerate(boxes)]
    metadata = {"huggingface": json.dumps({"info": {"features": features or {}}})}
    Path(folder).mkdir(exist_ok=True)
    pq.write_table(
        pa.Table.from_pylist(rows).replace_schema_metadata(metadata), Path(folder, "train.parquet")
    )
    return folder


def page_of(source, **options):
    """The page of the source's store."""
    store, path = source.with_suffix(".zarr"), source.with_suffix(".html")
    make_store(source, store, **{"quality": 95} | options)
    write_store_page(qmfdist.open(store), path)
    return path.read_text()


def words(html):
    return " ".join(unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]*>", " ", html)).split())


def cards(html):
    return re.findall(r"(?s)<figure.*?</figure>", html)


def views(card):
    return card.partition("<figcaption")[0].split('<div class="view">')[1:]


def picture(view):
    return Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', view)[1])))


def miss(view):
    """How far the view's one box, as far as it is visible, is from the red rectangle, in pixels."""
    image = picture(view)
    rectangles = re.findall(r'<rect x="(.*?)" y="(.*?)" width="(.*?)" height="(.*?)"', view)
    if not rectangles:
        return np.inf
    ((x, y, width, height),) = np.array(rectangles, float) / 1000
    drawn = np.clip([x, y, x + width, y + height], 0, 1) * (image.size * 2)
    return np.abs(drawn - red_part(image)).max()
