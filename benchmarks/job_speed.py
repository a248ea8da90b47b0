"""The job's images/s on two workers, beside scripts of two processes, and from S3 with 30 ms a request.

python benchmarks/job_speed.py [--images 8000] [--codec qmf] [--quality Q] [--photos DIR] [--large] [RUN ...]

Each run is a fresh process, timed from its start to its end:

- pillow resizes, crops and writes JPEG at quality 90
- pillow-tuned also scales only the part that it keeps, and decodes a JPEG as small as `draft` allows
- bare only loads and encodes as the job does
- local, s3 and s3-tar are the job

The run pixels times nothing. It compares the job's pixels, and pillow-tuned's, with pillow's.
With --large, the photos are tiled into files of 12 megapixels.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from PIL import Image
from speed_scripts import CROP, RESIZE, pillow_pixels

from qmfdist.codecs import get_codec
from qmfdist.sources import Geometry, load_image
from qmfdist.sources.names import is_image

RUNS = ["pillow", "pillow-tuned", "bare", "local", "s3", "s3-tar", "pixels"]
DELAY = 0.03
LARGE = 4000, 3000


def sample_photos() -> list[bytes]:
    """JPEG files of ImageNet's usual size, cut from scikit-image's photos."""
    from skimage import data

    random, files = np.random.default_rng(0), []
    for photo in [data.astronaut(), data.coffee(), data.rocket(), data.immunohistochemistry()] * 25:
        top, left = random.integers(photo.shape[0] - 374), random.integers(photo.shape[1] - 499)
        file = io.BytesIO()
        Image.fromarray(photo[top : top + 375, left : left + 500]).save(
            file, "JPEG", quality=96, subsampling=0
        )
        files.append(file.getvalue())
    return files


def write_dataset(folder: Path, files: list[bytes], count: int) -> None:
    originals = []
    for number in range(count):
        path = folder / f"class{number * 20 // count:02}" / f"{number:07}.jpg"
        path.parent.mkdir(parents=True, exist_ok=True)
        if number < len(files):
            path.write_bytes(files[number])
            originals.append(path)
        else:
            os.link(originals[number % len(files)], path)


def tiled(files: list[bytes]) -> list[bytes]:
    """Large photos with the detail of the small ones, saved as a phone would."""
    large = []
    for first in range(6):
        photos = (Image.open(io.BytesIO(file)) for file in islice(cycle(files), first * 11, None))
        canvas, top = Image.new("RGB", LARGE), 0
        while top < canvas.height:
            left, heights = 0, []
            while left < canvas.width:
                canvas.paste(photo := next(photos), (left, top))
                left += photo.width
                heights.append(photo.height)
            top += min(heights)
        canvas.save(file := io.BytesIO(), "JPEG", quality=92)
        large.append(file.getvalue())
    return large


def compare_pixels(files: list[bytes]) -> None:
    """The reference is Pillow's resize of the whole image, after the job's handling of EXIF and colour."""
    found: dict[str, list[float]] = {"the job": [], "pillow-tuned": []}
    for file in files:
        pairs = {
            "the job": [load_image(file, Geometry(RESIZE, CROP, scaler=scaler)) for scaler in (1, 2)],
            "pillow-tuned": [np.asarray(pillow_pixels(io.BytesIO(file), tuned)) for tuned in (False, True)],
        }
        for name, (whole, fast) in pairs.items():
            error = np.mean((whole.astype(float) - fast) ** 2)
            found[name].append(10 * np.log10(255**2 / error) if error else np.inf)
    for name, values in found.items():
        print(f"{name}: {values.count(np.inf)} of {len(values)} equal; the worst has {min(values):.1f} dB")


def timed(command: list[object]) -> float:
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def main() -> None:
    from slow_s3 import serve

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=RUNS)
    parser.add_argument("--images", type=int, default=8000)
    parser.add_argument("--codec", default="qmf")
    parser.add_argument("--quality", type=float)
    parser.add_argument("--photos", type=Path, help="repeat the photos under this folder")
    parser.add_argument("--large", action="store_true")
    given = parser.parse_args()
    codec = get_codec(given.codec)
    quality = given.quality or codec.default_quality
    codec.encode(np.random.default_rng(0).integers(0, 256, (CROP, CROP, 3), np.uint8), quality)  # compiles
    os.environ |= {"OMP_NUM_THREADS": "1", "AWS_EC2_METADATA_DISABLED": "true"}
    paths = sorted(given.photos.rglob("*.*")) if given.photos else []
    files = [path.read_bytes() for path in paths if is_image(path.name)] or sample_photos()
    files = tiled(files) if given.large else files
    load_image(files[0], Geometry(RESIZE, CROP))  # compiles

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        write_dataset(photos := root / "bucket/photos", files, given.images)
        if "s3-tar" in given.runs:
            with tarfile.open(root / "bucket/photos.tar", "w", dereference=True) as archive:
                archive.add(photos, "photos")
        os.sync()
        with serve(root, DELAY) as storage:
            job: list[object] = [sys.executable, "-m", "qmfdist_cli", "compress", "--workers", 2]
            job += ["--codec", given.codec, "--quality", quality, "--resize", RESIZE, "--crop", CROP]
            remote = [*job, *(f"--storage-option={key}={value}" for key, value in storage.items())]
            script = [sys.executable, Path(__file__).with_name("speed_scripts.py")]
            commands: dict[str, list[object]] = {
                "pillow": [*script, "pillow", photos, root / "pillow"],
                "pillow-tuned": [*script, "pillow-tuned", photos, root / "tuned"],
                "bare": [*script, "bare", photos, given.codec, quality],
                "local": [*job, photos, root / "out.zarr"],
                "s3": [*remote, "s3://bucket/photos", "s3://bucket/out.zarr"],
                "s3-tar": [*remote, "s3://bucket/photos.tar", "s3://bucket/tar.zarr"],
            }
            speeds: dict[str, float] = {}
            for run in given.runs:
                if run == "pixels":
                    compare_pixels(files)
                    continue
                seconds = timed(commands[run])
                speeds[run] = given.images / seconds
                base = "local" if run.startswith("s3") else "pillow"
                share = f"{speeds[run] / speeds[base]:5.0%} of {base}" if base in speeds else ""
                print(f"{run:12} {seconds:6.1f} s {speeds[run]:6.1f} images/s {share}", flush=True)


if __name__ == "__main__":
    main()
