"""Small datasets as people have them, and what a scan makes of them."""

import io
import json
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from archives import saved
from PIL import Image

from qmfdist.sources import Source
from qmfdist.sources.item import FILE_KINDS

WNIDS = ["n01443537", "n02085620", "n09193705"]
WNID_INDICES = [1, 151, 970]


def picture(name, kind="JPEG", size=(40, 24), **options):
    """A smooth picture that differs with the name."""
    random = np.random.default_rng(zlib.crc32(str(name).encode()))
    coarse = Image.fromarray(random.integers(0, 256, (3, 4, 3), np.uint8))
    return saved(coarse.resize(size, Image.Resampling.BICUBIC), kind, **options)


def mask_values(seed=0, size=(40, 24)):
    values = np.zeros(size[::-1], np.uint8)
    values[2:-4, 3 + seed % 7 : -6], values[8:12, 12:20], values[0, :5] = 7, 20, 255
    return values


def mask(seed=0, size=(40, 24)):
    image = Image.fromarray(mask_values(seed, size))
    image.putpalette(bytes(np.random.default_rng(0).integers(0, 256, 768, np.uint8)))
    return saved(image, "PNG")


def filled(files):
    """Names with their bytes. None stands for a picture, and a list for its lines."""
    pairs = files.items() if isinstance(files, dict) else ((name, None) for name in files)
    made = {}
    for name, content in pairs:
        if content is None:
            content = picture(name, "PNG" if name.endswith(".png") else "JPEG")
        elif isinstance(content, list):
            content = "".join(f"{line}\n" for line in content)
        elif isinstance(content, dict):
            content = json.dumps(content)
        made[name] = content.encode() if isinstance(content, str) else content
    return made


def dataset(folder, *parts):
    for files in parts:
        for name, data in filled(files).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
    return folder


def table(columns, features=None):
    made = pa.table(columns)
    return made.replace_schema_metadata(
        features and {"huggingface": json.dumps({"info": {"features": features}})}
    )


def parquet(columns, features=None, **options):
    pq.write_table(table(columns, features), file := io.BytesIO(), **options)
    return file.getvalue()


def arrow(columns, features=None):
    made = table(columns, features)
    with pa.ipc.new_stream(file := io.BytesIO(), made.schema) as writer:
        writer.write_table(made, max_chunksize=2)
    return file.getvalue()


def image_cells(count, prefix="p"):
    return [{"bytes": picture(f"{prefix}{n}"), "path": f"{prefix}{n}.jpg"} for n in range(count)]


def coco(names, categories=("ant", "bee"), **annotation):
    return {
        "images": [{"id": 10 + n, "file_name": name} for n, name in enumerate(names)],
        "annotations": [
            {"id": n, "image_id": 10 + n, "category_id": n % len(categories)} | annotation
            for n in range(len(names))
        ],
        "categories": [{"id": n, "name": name} for n, name in enumerate(categories)],
    }


class Plan:
    """A scan's result by sample name. Making one checks that no loose file of a folder has gone unnamed."""

    def __init__(self, src, **options):
        source = Source.parse(src, **options)
        self.listing = listing = source.scan()
        items, raws = list(listing), list(source.samples(list(listing)))
        self.names = [item.name for item in items]
        self.labels = [item.label for item in items]
        self.classes = list(listing.classes)
        self.named = [None if label is None else self.classes[label] for label in self.labels]
        self.splits = [item.split for item in items]
        self.images = [raw.data for raw in raws]
        self.fields = [{field.name: field.content for field in raw.fields} for raw in raws]
        self.kinds = {field.name: field.kind for raw in raws for field in raw.fields}
        self.attachments = [row[0] for row in listing.attachments]
        self.left_out = {entry["name"]: entry["cause"] for entry in listing.plan.get("left_out", ())}
        self.notes = " ".join(listing.notes)
        if Path(src).is_dir():
            files = [source for item in items for _, kind, source in item.parts if kind in FILE_KINDS]
            used = {row[4] for row in (*items, *files, *listing.attachments)}
            for path in Path(src).rglob("*"):
                name = path.relative_to(src).as_posix()
                named = any(
                    name == out or (out.endswith("/") and name.startswith(out)) for out in self.left_out
                )
                assert path.is_dir() or str(path) in used or named or path.suffix == ".cls", name

    @property
    def unlabelled(self):
        return not self.classes and set(self.labels) == {None}
