"""Images/s of a shuffled epoch: a store, beside JPEG files, WebDataset and LitData at the same PSNR.

python benchmarks/loading.py [--images 12000] [--jpeg-quality 75] [--photos FOLDER] [--rounds 2]

Every loader gives batches of 256×256 uint8 images from two cores, and every peer decodes with Pillow.
S3 is a server on loopback that adds 30 ms to each request. Each epoch starts new workers on an empty cache.
LitData is left out unless it is installed. Install it without torchvision, and without obstore, whose client
refuses plain HTTP; it then reads through boto3:

pip install --no-deps litdata lightning-utilities
"""

import argparse
import io
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import webdataset
from job_speed import sample_photos
from PIL import Image
from slow_s3 import serve
from torch.utils.data import DataLoader, Dataset

import qmfdist
from qmfdist.codecs.base import Pixels
from qmfdist.codecs.error import psnr
from qmfdist.sources import Geometry, load_image
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location
from qmfdist.torch import ImageDataset, StreamingDataset

SIDE, BATCH, WORKERS, SHARD, DELAY = 256, 64, 2, 1000, 0.03
Epoch = Callable[[str, list[str], str], Iterable[Any]]
"""From the root's URL, the images' names and an empty cache folder, to batches of images."""


def from_jpeg(data: bytes) -> Pixels:
    return np.array(Image.open(io.BytesIO(data)).convert("RGB"))


class JpegFiles(Dataset[tuple[Pixels, int]]):
    """As torchvision's ImageFolder. From S3 it fetches a batch's files at once, as ImageDataset does."""

    def __init__(self, root: str, names: list[str]) -> None:
        self.root, self.names = Location.parse(root) / "jpeg", names

    def __len__(self) -> int:
        return len(self.names)

    def __getitems__(self, indices: list[int]) -> list[tuple[Pixels, int]]:
        files = [self.root / self.names[index] for index in indices]
        if self.root.is_local:
            return [(np.array(Image.open(file.url).convert("RGB")), 0) for file in files]
        return [(from_jpeg(data), 0) for data in ahead(Location.read, files)]


def batches(dataset: Any, **options: Any) -> Iterator[Any]:
    return (images for images, _ in DataLoader(dataset, BATCH, num_workers=WORKERS, **options))


def jpeg_files(root: str, names: list[str], _cache: str) -> Iterable[Any]:
    return batches(JpegFiles(root, names), shuffle=True)


def tars(root: str, names: list[str], _cache: str) -> Iterable[Any]:
    root = root.replace("s3:/", os.environ["AWS_ENDPOINT_URL"])  # WebDataset reads URLs through curl
    urls = [f"{root}/tars/{name}" for name in names]
    stream = webdataset.WebDataset(urls, shardshuffle=len(urls)).shuffle(1000).to_tuple("jpg", "cls")
    return batches(stream.map_tuple(from_jpeg, int))


def lit_chunks(root: str, _names: list[str], cache: str) -> Iterable[Any]:
    import litdata

    def pair(sample: dict[str, Any]) -> tuple[Pixels, int]:
        return from_jpeg(sample["image"]), sample["label"]

    remote = {"cache_dir": cache} if root.startswith("s3") else {}
    dataset = litdata.StreamingDataset(f"{root}/litdata", shuffle=True, transform=pair, **remote)
    return (
        images for images, _ in litdata.StreamingDataLoader(dataset, batch_size=BATCH, num_workers=WORKERS)
    )


def image_dataset(root: str, _names: list[str], _cache: str) -> Iterable[Any]:
    return batches(ImageDataset(f"{root}/store", np.array), shuffle=True)


def streaming_dataset(root: str, _names: list[str], _cache: str) -> Iterable[Any]:
    return batches(StreamingDataset(f"{root}/store", np.array, batch_size=BATCH))


def batch_loader(root: str, _names: list[str], _cache: str) -> Iterable[Any]:
    return (
        images for images, _ in qmfdist.BatchLoader(f"{root}/store", BATCH, shuffle=True, threads=WORKERS)
    )


def decode_batch(root: str, _names: list[str], _cache: str) -> Iterable[Any]:
    store, out = qmfdist.open(f"{root}/store"), np.empty((BATCH, SIDE, SIDE, 3), np.uint8)
    order = np.random.default_rng(0).permutation(len(store))
    for start in range(0, len(order), BATCH):
        indices = order[start : start + BATCH]
        yield store.decode_batch(indices, out[: len(indices)])


def matching_quality(photos: list[Pixels], target: float) -> tuple[float, float]:
    """The lowest quality of qmf whose mean PSNR reaches the target, and that PSNR."""

    def mean_psnr(quality: float) -> float:
        return float(np.mean([psnr(p, qmfdist.decode(qmfdist.encode(p, quality=quality))) for p in photos]))

    low, high = 0.0, 100.0
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (low, middle) if mean_psnr(middle) >= target else (middle, high)
    return high, mean_psnr(high)


def write_all(
    root: Path, originals: Path, photos: list[Pixels], count: int, jpeg_quality: float
) -> list[str]:
    """The same images in every format. JPEG has optimised tables. Returns their names."""
    jpegs = [qmfdist.encode(photo, "jpeg", quality=jpeg_quality) for photo in photos]
    target = float(np.mean([psnr(photo, from_jpeg(data)) for photo, data in zip(photos, jpegs, strict=True)]))
    quality, reached = matching_quality(photos, target)
    print(f"JPEG quality {jpeg_quality:g}: {target:.2f} dB. qmf quality {quality:.1f}: {reached:.2f} dB.")
    names = [f"class{number * 20 // count:02}/{number:07}.jpg" for number in range(count)]
    originals.mkdir()
    for number, photo in enumerate(photos):
        Image.fromarray(photo).save(originals / f"{number}.bmp")
    for number, name in enumerate(names):
        for folder in (root / "jpeg", originals / "set"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "jpeg" / name).write_bytes(jpegs[number % len(photos)])
        os.link(originals / f"{number % len(photos)}.bmp", originals / "set" / name)
    qmfdist.compress(originals / "set", root / "store", quality=quality, shard_size=SHARD)
    (root / "tars").mkdir()
    with webdataset.ShardWriter(f"{root}/tars/%04d.tar", maxcount=SHARD, verbose=0) as writer:
        for number in range(count):
            writer.write({"__key__": f"{number:07}", "jpg": jpegs[number % len(photos)], "cls": 0})
    if find_spec("litdata"):
        from litdata.streaming.cache import Cache

        chunks = Cache(str(root / "litdata"), chunk_size=SHARD)
        for number in range(count):
            chunks[number] = {"image": jpegs[number % len(photos)], "label": 0}
        chunks.done()
        chunks.merge()
    return names


def cost(epoch: Epoch, root: str, names: list[str], count: int) -> tuple[float, float]:
    """Seconds an image: by the clock, and of CPU in this process and its workers."""
    with tempfile.TemporaryDirectory() as cache:
        start, cpu = time.perf_counter(), sum(os.times()[:4])
        seen = sum(len(batch) for batch in epoch(root, names, cache))
        seconds, cpu = time.perf_counter() - start, sum(os.times()[:4]) - cpu
    assert seen == count, f"{epoch.__name__} gave {seen} of {count} images"
    return seconds / count, cpu / count


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--images", type=int, default=12_000)
    parser.add_argument("--jpeg-quality", type=float, default=75)
    parser.add_argument("--photos", type=Path, help="repeat the photos in these class folders")
    parser.add_argument("--rounds", type=int, default=2, help="the best of these counts")
    given = parser.parse_args()
    files = (
        [path.read_bytes() for path in sorted(given.photos.glob("*/*"))] if given.photos else sample_photos()
    )
    photos = [load_image(data, Geometry(SIDE, SIDE)) for data in files]
    loaders: dict[str, tuple[Epoch, str]] = {
        "JPEG files": (jpeg_files, "jpeg"),
        "WebDataset": (tars, "tars"),
        **({"LitData": (lit_chunks, "litdata")} if find_spec("litdata") else {}),
        "`BatchLoader`": (batch_loader, "store"),
        "`ImageDataset`": (image_dataset, "store"),
        "`StreamingDataset`": (streaming_dataset, "store"),
        "`decode_batch`": (decode_batch, "store"),
    }
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch, "served", "bucket")
        names = write_all(root, Path(scratch, "originals"), photos, given.images, given.jpeg_quality)
        shards = sorted(os.listdir(root / "tars"))
        best = dict.fromkeys(
            ((name, url) for url in (str(root), "s3://bucket") for name in loaders), (1.0, 1.0)
        )
        with serve(root.parent, DELAY) as storage:
            os.environ |= {"AWS_ENDPOINT_URL": storage["endpoint_url"], "AWS_DEFAULT_REGION": "us-east-1"}
            os.environ |= {"AWS_ACCESS_KEY_ID": storage["key"], "AWS_SECRET_ACCESS_KEY": storage["secret"]}
            for _ in range(given.rounds):
                for name, url in best:
                    epoch = loaders[name][0]
                    found = cost(epoch, url, shards if epoch is tars else names, given.images)
                    best[name, url] = min(best[name, url], found)
        print(
            "| loader | bytes an image | local images/s | CPU µs an image | S3 images/s | CPU µs an image |"
        )
        print("|---|---:|---:|---:|---:|---:|")
        for name, (_, folder) in loaders.items():
            size = sum(path.stat().st_size for path in (root / folder).rglob("*") if path.is_file())
            costs = (best[name, url] for url in (str(root), "s3://bucket"))
            cells = " | ".join(f"{1 / seconds:,.0f} | {cpu * 1e6:,.0f}" for seconds, cpu in costs)
            print(f"| {name} | {size / given.images:,.0f} | {cells} |")


if __name__ == "__main__":
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "LITDATA_DISABLE_VERSION_CHECK": "1"}
    main()
