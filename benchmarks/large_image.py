"""Time and peak memory of `qmf` on images of 5 and 50 megapixels, tiled from a photo.

    python benchmarks/large_image.py PHOTO

Each case runs in a process of its own. Memory is the rise of its peak over the warm, empty process, so it
includes the image itself.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
from PIL import Image

import qmfdist


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path: str, megapixels: int, quality: int) -> str:
    photo = np.asarray(Image.open(path).convert("RGB"))
    qmfdist.decode(qmfdist.encode(photo[:64, :64]))
    empty, side = peak_bytes(), round(1000 * megapixels**0.5)
    pixels = photo[np.arange(side) % photo.shape[0]].take(np.arange(side) % photo.shape[1], axis=1)
    start = time.perf_counter()
    data = qmfdist.encode(pixels, quality=quality)
    middle = time.perf_counter()
    qmfdist.decode(data, out=pixels)
    encode, decode = (
        1000 * seconds / megapixels for seconds in (middle - start, time.perf_counter() - middle)
    )
    parts = []
    for keywords in ({"region": (side // 2, side // 2, side // 2 + 500, side // 2 + 500)}, {"reduce": 4}):
        start = time.perf_counter()
        qmfdist.decode(data, **keywords)
        parts.append(f"{(time.perf_counter() - start) * 1000 / megapixels / decode:.1%}")
    memory = (peak_bytes() - empty) / pixels.nbytes
    return f"| {megapixels} | {quality} | {encode:.0f} | {decode:.1f} | {memory:.1f}× | {' | '.join(parts)} |"


if __name__ == "__main__":
    print(
        "| megapixels | quality | encode, ms a megapixel | decode | peak memory / RGB bytes "
        "| a 500×500 region, in decodes | reduced by 4 |\n" + "|---" * 7 + "|"
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for quality in (64, 100):
            for megapixels in (5, 50):
                print(pool.apply(measure, (sys.argv[1], megapixels, quality)))
