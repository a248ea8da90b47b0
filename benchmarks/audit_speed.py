"""The audit's speed beside a plain loop's, and the restoration filter's cost beside a ResNet-50 pass.

python benchmarks/audit_speed.py [IMAGES]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

import qmfdist
from qmfdist.cluster.machine import usable_cores
from qmfdist.models.classifier import DEFAULT_MODEL
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.devices import supports
from qmfdist.models.restoration.module import RestorationFilter

SIDE, BATCH = 224, 8


def write_crops(folder: Path, count: int) -> None:
    random, photos = (
        np.random.default_rng(0),
        [data.astronaut(), data.chelsea(), data.coffee(), data.rocket()],
    )
    folder.mkdir()
    for index in range(count):
        photo = photos[index % len(photos)]
        top, left = (random.integers(length - SIDE) for length in photo.shape[:2])
        Image.fromarray(photo[top : top + SIDE, left : left + SIDE]).save(folder / f"{index}.jpg", quality=95)


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def main(count: int) -> None:
    model, processor = load_pretrained(DEFAULT_MODEL)
    precisions = ["float32", *(["bfloat16"] if supports(torch.device("cpu"), torch.bfloat16) else [])]

    def loop(images: list[Image.Image]) -> None:
        for start in range(0, len(images), BATCH):
            model(**processor(images[start : start + BATCH], do_resize=False, return_tensors="pt"))

    with tempfile.TemporaryDirectory() as scratch:
        source, store = Path(scratch, "photos"), Path(scratch, "store.zarr")
        write_crops(source, count)
        qmfdist.compress(source, store, bpp=0.5)
        # The loop is given its pixels. The audit reads and decodes them, and measures PSNR and SSIM.
        pixels = [Image.fromarray(sample.image) for sample in qmfdist.open(store)]
        pixels += [Image.open(path).convert("RGB") for path in source.iterdir()]
        layer, batch = RestorationFilter(30), torch.rand(4, 3, SIDE, SIDE)
        for precision in precisions:
            with torch.inference_mode(), torch.autocast("cpu", enabled=precision == "bfloat16"):
                torch.set_num_threads(1)
                filtering, passing = (
                    min(seconds(partial(f, batch)) for _ in range(5)) for f in (layer, model)
                )
                torch.set_num_threads(usable_cores())
                loop(pixels[:BATCH])
                plain = count / seconds(partial(loop, pixels))
            started = time.perf_counter()
            audited = qmfdist.audit(store, device="cpu", precision=precision).images_per_second or 0.0
            start_up = time.perf_counter() - started - count / audited
            print(
                f"{precision}: plain loop {plain:.1f} images/s, audit {audited:.1f} ({audited / plain:.0%}) "
                f"after {start_up:.0f} s of start-up; filter {1000 * filtering / len(batch):.1f} ms, "
                f"ResNet-50 {1000 * passing / len(batch):.0f} ms ({filtering / passing:.1%})"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 160)
