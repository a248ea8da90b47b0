"""Time and memory of the job on many small files, and the time to open its store.

python benchmarks/job_scale.py [--codec jpeg] [--captions] [IMAGES ...]   (by default 128117 and 1281167)

The images are 32×32 JPEG files in 1,000 class folders, named as ImageNet's are. They are hard links to
1,000 files, so they take little disk. The fastest codec leaves the most for the job itself to show.
With --captions the job runs twice more: with a metadata.jsonl of captions, and with a .txt beside each image.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from skimage import data

import qmfdist
from qmfdist.sources import imagenet

OPEN = """
import sys, time
start = time.perf_counter()
import qmfdist
ds = qmfdist.open(sys.argv[1])
ds.encoded(len(ds) // 2)
print(time.perf_counter() - start)
"""


def write_dataset(root: Path, count: int) -> Path:
    photo, random = data.astronaut(), np.random.default_rng(0)
    for number in range(1000):
        top, left = random.integers(448, size=2)
        Image.fromarray(photo[top : top + 64 : 2, left : left + 64 : 2]).save(root / f"{number}.jpg")
    for position, wnid in enumerate(imagenet.wnids()):
        (folder := root / "train" / wnid).mkdir(parents=True)
        for number in range(position, count, 1000):
            os.link(f"{root}/{random.integers(1000)}.jpg", f"{folder}/{wnid}_{number}.JPEG")
    return root / "train"


def images_of(source: Path) -> Iterator[str]:
    return (
        f"{folder}/{name}"
        for folder in sorted(os.listdir(source))
        if (source / folder).is_dir()
        for name in os.listdir(source / folder)
    )


def caption(number: int) -> str:
    names = imagenet.names()
    return f"a photo of a {names[number % 1000]} beside a {names[number * 7 % 997]}, number {number}"


def add_table(source: Path) -> None:
    with (source / "metadata.jsonl").open("w") as table:
        for number, name in enumerate(images_of(source)):
            table.write(json.dumps({"file_name": name, "text": caption(number)}) + "\n")


def add_files(source: Path) -> None:
    """In place of the table. They too are links, to 1,000 captions."""
    (source / "metadata.jsonl").unlink()
    for number in range(1000):
        (source.parent / f"{number}.txt").write_text(caption(number))
    for number, name in enumerate(images_of(source)):
        os.link(f"{source.parent}/{number % 1000}.txt", f"{source}/{name.removesuffix('JPEG')}txt")


def watch(job: "subprocess.Popen[bytes]") -> tuple[float, float, list[float]]:
    """The driver's peak MB and CPU seconds, and over time the MB of the largest worker with its encoder."""
    driver, peak, cpu, workers = psutil.Process(job.pid), 0.0, 0.0, []
    while job.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, driver.memory_info().rss / 1e6)
            cpu = sum(driver.cpu_times()[:2])
            pairs = [[worker, *worker.children()] for worker in driver.children()]
            if sizes := [sum(each.memory_info().rss for each in pair) for pair in pairs if len(pair) > 1]:
                workers.append(max(sizes) / 1e6)
        time.sleep(0.5)
    return peak, cpu, workers


def measure(source: Path, count: int, codec: str, title: str) -> None:
    store = source.with_name("out.zarr")
    shutil.rmtree(store, ignore_errors=True)
    command = [sys.executable, "-m", "qmfdist_cli", "compress", str(source), str(store), "--codec", codec]
    start = time.perf_counter()
    job = subprocess.Popen([*command, "--workers", "2"], stdout=subprocess.DEVNULL)
    driver, cpu, workers = watch(job)
    seconds = time.perf_counter() - start
    if job.returncode:
        sys.exit(job.returncode)
    opening = float(subprocess.check_output([sys.executable, "-c", OPEN, str(store)]))
    dataset = qmfdist.open(store)
    assert len(dataset) == count
    payload = sum(len(sample.name) + len(sample.encoded) for sample in dataset)
    stored = sum(size for _, size in dataset.files.sizes())
    print(
        f"{count:,} images{title} in {dataset.totals.shards} shards: "
        f"{seconds:.1f} s, {count / seconds:,.0f} images/s; "
        f"driver {driver:.0f} MB and {cpu:.1f} s of CPU; "
        f"worker {max(workers[: len(workers) // 2 + 1]):.0f} MB in the first half, "
        f"{max(workers):.0f} MB in all; import, open and read one {opening:.2f} s; "
        f"{(stored - dataset.totals.bitstream_bytes) / count:.1f} bytes an image beside its bitstream, "
        f"of which its name would be {(payload - dataset.totals.bitstream_bytes) / count:.1f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=int, default=[128_117, 1_281_167])
    parser.add_argument("--codec", default="jpeg")
    parser.add_argument("--captions", action="store_true")
    given = parser.parse_args()
    qmfdist.encode(data.astronaut(), given.codec)  # compiles the kernels
    for images in given.images:
        with tempfile.TemporaryDirectory() as temporary:
            folder = write_dataset(Path(temporary), images)
            measure(folder, images, given.codec, "")
            for add, how in ((add_table, "in a table"), (add_files, "in files")) if given.captions else ():
                add(folder)
                measure(folder, images, given.codec, f" with captions {how}")
