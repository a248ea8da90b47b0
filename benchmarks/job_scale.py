"""Time and memory of the job on many small files, and the time to open its store.

python benchmarks/job_scale.py [--codec jpeg] [--captions | --tars] [--resume] [IMAGES ...]

The images are 32×32 JPEG files in 1,000 class folders, named as ImageNet's are. They are hard links to
1,000 files, so they take little disk. The fastest codec leaves the most for the job itself to show.
With --captions the job runs twice more: with a metadata.jsonl of captions, and with a .txt beside each image.
With --tars the images are 8×8 BMP files in 1,000 tars, which is how ten million fit in a short run.
With --resume the job is stopped, and only the start of the next run is timed.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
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


def write_tars(root: Path, count: int) -> Path:
    """A tar for each class. All are links to one, whose members get their names from the link's."""
    if count % 1000:
        sys.exit("with --tars, the number of images must be a multiple of 1,000")
    photo, random = data.astronaut(), np.random.default_rng(0)
    with tarfile.open(root / "class.tar", "w") as archive:
        for number in range(count // 1000):
            top, left = random.integers(448, size=2)
            file, member = io.BytesIO(), tarfile.TarInfo(f"image_{number}.bmp")
            Image.fromarray(photo[top : top + 64 : 8, left : left + 64 : 8]).save(file, "BMP")
            member.size = file.tell()
            archive.addfile(member, io.BytesIO(file.getvalue()))
    (root / "train").mkdir()
    for wnid in imagenet.wnids():
        os.link(root / "class.tar", root / "train" / f"{wnid}.tar")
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


class Watch:
    """Follows a job until it ends, or until `stop` says so."""

    def __init__(self, command: list[str], stop: Callable[[], bool] = bool) -> None:
        self.driver: list[float] = []
        self.workers: list[float] = []
        """Over time, the MB of the driver, and of the largest worker with its encoder."""
        self.cpu: dict[int, float] = {}
        start = time.perf_counter()
        job = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        while job.poll() is None:
            with suppress(psutil.Error):
                self._look(psutil.Process(job.pid))
            if stop():
                job.terminate()
                break
            time.sleep(0.25 if time.perf_counter() - start < 60 else 2)  # looking costs CPU too
        else:
            if job.returncode:
                sys.exit(job.returncode)
        self.seconds = time.perf_counter() - start
        job.wait()
        self.driver_cpu = self.cpu[job.pid]

    def _look(self, driver: psutil.Process) -> None:
        if size := driver.memory_info().rss:
            self.driver.append(size / 1e6)
        pairs = [[worker, *worker.children()] for worker in driver.children()]
        if sizes := [sum(each.memory_info().rss for each in pair) for pair in pairs if len(pair) > 1]:
            self.workers.append(max(sizes) / 1e6)
        self.cpu |= {each.pid: sum(each.cpu_times()[:2]) for pair in [[driver], *pairs] for each in pair}


def peaks(sizes: list[float], parts: int) -> str:
    return ", ".join(f"{max(part, default=0):.0f}" for part in np.array_split(sizes, parts))


def job_of(source: Path, codec: str) -> tuple[list[str], Path]:
    store = source.with_name("out.zarr")
    shutil.rmtree(store, ignore_errors=True)
    command = [sys.executable, "-m", "qmfdist_cli", "compress", str(source), str(store), "--codec", codec]
    return [*command, "--workers", "2"], store


def measure(source: Path, count: int, codec: str, title: str) -> None:
    command, store = job_of(source, codec)
    job = Watch(command)
    print(
        f"{count:,} images{title}: {job.seconds:.1f} s, {count / job.seconds:,.0f} images/s; "
        f"{sum(job.cpu.values()):.1f} s of CPU, of which the driver {job.driver_cpu:.1f}; "
        f"peak MB in each fifth of the run: driver {peaks(job.driver, 5)}; worker {peaks(job.workers, 5)}",
        flush=True,
    )
    opening = float(subprocess.check_output([sys.executable, "-c", OPEN, str(store)]))
    dataset = qmfdist.open(store)
    assert len(dataset) == count
    stored = sum(size for _, size in dataset.files.sizes())
    print(
        f"  {dataset.totals.shards} shards; import, open and read one {opening:.2f} s; "
        f"{(stored - dataset.totals.bitstream_bytes) / count:.1f} bytes an image beside its bitstream",
        flush=True,
    )


def measure_resuming(source: Path, count: int, codec: str) -> None:
    """Stop a job at its tenth shard, and time the next run until it has written one more."""
    command, store = job_of(source, codec)

    def shards() -> int:
        return len(list(store.glob("shards/*/c.0")))

    Watch(command, lambda: shards() >= 10)
    for title in ("with", "without"):
        before = shards()
        job = Watch(command, lambda: shards() > before)  # noqa: B023
        print(f"{count:,} images, resumed {title} the kept listing: a new shard after {job.seconds:.1f} s")
        shutil.rmtree(store / ".listing")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=int, default=[128_117, 1_281_167])
    parser.add_argument("--codec", default="jpeg")
    parser.add_argument("--captions", action="store_true")
    parser.add_argument("--tars", action="store_true")
    parser.add_argument("--resume", action="store_true")
    given = parser.parse_args()
    qmfdist.encode(data.astronaut(), given.codec)  # compiles the kernels
    for images in given.images:
        with tempfile.TemporaryDirectory() as temporary:
            folder = (write_tars if given.tars else write_dataset)(Path(temporary), images)
            if given.resume:
                measure_resuming(folder, images, given.codec)
                continue
            measure(folder, images, given.codec, "")
            for add, how in ((add_table, "in a table"), (add_files, "in files")) if given.captions else ():
                add(folder)
                measure(folder, images, given.codec, f" with captions {how}")
