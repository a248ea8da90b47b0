"""The scripts that job_speed.py times beside the job. Each imports only what it needs."""

import multiprocessing
import sys
from functools import partial
from pathlib import Path
from typing import IO, Any

from PIL import Image

RESIZE, CROP = 256, 224


def pillow_pixels(file: Path | IO[bytes], tuned: bool) -> Image.Image:
    image: Image.Image = Image.open(file)
    width, height = (side * RESIZE // min(image.size) for side in image.size)
    left, top = round((width - CROP) / 2), round((height - CROP) / 2)
    if tuned:
        image.draft(None, (width, height))
    if image.mode != "RGB":
        image = image.convert("RGB")
    if not tuned:
        scaled = image.resize((width, height), Image.Resampling.BICUBIC)
        return scaled.crop((left, top, left + CROP, top + CROP))
    x, y = image.width / width, image.height / height
    box = left * x, top * y, (left + CROP) * x, (top + CROP) * y
    return image.resize((CROP, CROP), Image.Resampling.BICUBIC, box)


def write_jpeg(out: Path, tuned: bool, path: Path) -> None:
    pillow_pixels(path, tuned).save(out / path.name, "JPEG", quality=90)


def encode(codec: Any, quality: float, path: Path) -> int:
    from qmfdist.sources import Geometry, load_image

    return len(codec.encode(load_image(path.read_bytes(), Geometry(RESIZE, CROP)), quality))


if __name__ == "__main__":
    script, folder, *rest = sys.argv[1:]
    if script == "bare":
        from qmfdist.codecs import get_codec

        work: Any = partial(encode, get_codec(rest[0]), float(rest[1]))
    else:
        Path(rest[0]).mkdir(exist_ok=True)
        work = partial(write_jpeg, Path(rest[0]), script == "pillow-tuned")
    paths = list(Path(folder).glob("*/*"))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.map(work, paths, max(len(paths) // 128, 1))
