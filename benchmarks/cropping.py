"""Images/s with a random resized crop to 224 and a flip, on two threads: BatchLoader beside JPEG pipelines.

python benchmarks/cropping.py FOLDER [--images 2000] [--rounds 3] [--memory] [--accuracy]

FOLDER holds class folders of photos, which are scaled down to 500 pixels a side and repeated. The store has
the default quality, and the peers JPEG at quality 90. All draw the same kind of crop, in batches of 100.
FFCV and LitData are left out unless they are installed. FFCV needs the headers of OpenCV and TurboJPEG:

pip install --no-deps ffcv assertpy fastargs pytorch-pfn-extras terminaltables litdata lightning-utilities
"""

import argparse
import io
import itertools
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import psutil
import simplejpeg
from PIL import Image
from torch.utils.data import DataLoader, Dataset

import qmfdist
from qmfdist.codecs.base import Pixels
from qmfdist.loading.framing import DRAWS, Framing
from qmfdist.models.defaults import DEFAULT_MODEL
from qmfdist.sources import Geometry, load_image

SIDE, LONGEST, BATCH, THREADS, CHUNK = 224, 500, 100, 2, 10
EPOCHS = itertools.count()
FRAMING = Framing((SIDE, SIDE), "random", True, (0.08, 1.0), (3 / 4, 4 / 3), None)


def drawn(height: int, width: int, random: np.random.Generator) -> tuple[int, int, int, int, bool]:
    crop = FRAMING.of(height, width, random.random(DRAWS).tolist())
    left, top, right, bottom = map(int, crop.box)
    return left, top, right, bottom, crop.mirror


def turbo(jpegs: list[bytes]) -> Iterator[Pixels]:
    """As FFCV works. The files are in memory already, and the threads never wait for the consumer."""
    random = np.random.default_rng()
    order, batch = random.permutation(len(jpegs)).tolist(), np.empty((BATCH, SIDE, SIDE, 3), np.uint8)

    def fill(start: int) -> Pixels:
        for position in range(start, min(start + CHUNK, len(order))):
            pixels = simplejpeg.decode_jpeg(jpegs[order[position]], fastdct=True, fastupsample=True)
            left, top, right, bottom, mirror = drawn(pixels.shape[0], pixels.shape[1], random)
            out = batch[position % BATCH]
            cv2.resize(pixels[top:bottom, left:right], (SIDE, SIDE), out, interpolation=cv2.INTER_AREA)
            if mirror:
                cv2.flip(out, 1, out)
        return batch[: min(CHUNK, len(order) - start)]

    with ThreadPoolExecutor(THREADS) as pool:
        yield from pool.map(fill, range(0, len(order), CHUNK))


def with_pillow(data: bytes) -> Pixels:
    """As torchvision's transforms work."""
    image = Image.open(io.BytesIO(data)).convert("RGB")
    left, top, right, bottom, mirror = drawn(image.height, image.width, np.random.default_rng())
    image = image.crop((left, top, right, bottom)).resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    return np.array(image.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if mirror else image)


class JpegFiles(Dataset[Pixels]):
    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Pixels:
        return with_pillow(self.paths[index].read_bytes())


def lit_loader(folder: Path, jpegs: list[bytes]) -> Iterable[Any]:
    import litdata
    from litdata.streaming.cache import Cache

    chunks = Cache(str(folder), chunk_size=500)
    for number, data in enumerate(jpegs):
        chunks[number] = data
    chunks.done()
    chunks.merge()
    dataset = litdata.StreamingDataset(str(folder), shuffle=True, transform=with_pillow)
    return litdata.StreamingDataLoader(
        dataset, batch_size=BATCH, num_workers=THREADS, persistent_workers=True
    )


def ffcv_loader(path: Path, photos: list[Pixels]) -> Iterable[Any]:
    from ffcv import DatasetWriter, Loader
    from ffcv.fields import RGBImageField
    from ffcv.fields.decoders import RandomResizedCropRGBImageDecoder
    from ffcv.loader import OrderOption
    from ffcv.transforms import RandomHorizontalFlip

    writer = DatasetWriter(str(path), {"image": RGBImageField("jpg", jpeg_quality=90)}, num_workers=THREADS)
    writer.from_indexed_dataset([(photo,) for photo in photos])
    steps = {"image": [RandomResizedCropRGBImageDecoder((SIDE, SIDE)), RandomHorizontalFlip()]}
    return Loader(str(path), BATCH, THREADS, order=OrderOption.RANDOM, drop_last=False, pipelines=steps)


def from_store(store: Path, epochs: int = 1) -> Iterator[Pixels]:
    loader = qmfdist.BatchLoader(
        store, BATCH, size=SIDE, crop="random", flip=True, shuffle=True, threads=THREADS
    )
    for _ in range(epochs):
        loader.set_epoch(next(EPOCHS))
        yield from (images for images, _ in loader)


def repeated(folder: Path, copy: Path, repeats: int) -> Path:
    """A folder that holds each photo several times, so that every loader's epoch is equally long."""
    for path in folder.glob("*/*"):
        (copy / path.parent.name).mkdir(parents=True, exist_ok=True)
        for number in range(repeats):
            shutil.copy(path, copy / path.parent.name / f"{number}-{path.name}")
    return copy


def report_speed(root: Path, photos: list[Pixels], repeats: int, rounds: int) -> None:
    jpegs = []
    for number, photo in enumerate(photos):
        Image.fromarray(photo).save(root / f"{number}.jpg", quality=90)
        jpegs.append((root / f"{number}.jpg").read_bytes())
    files = JpegFiles([root / f"{number}.jpg" for number in range(len(photos))] * repeats)
    pillow = DataLoader(files, BATCH, shuffle=True, num_workers=THREADS, persistent_workers=True)
    epochs: dict[str, Callable[[], Iterable[Any]]] = {
        "BatchLoader": partial(from_store, root / "store"),
        "libjpeg-turbo and OpenCV": partial(turbo, jpegs * repeats),
        "JPEG files, Pillow and a DataLoader": partial(iter, pillow),
    }
    if find_spec("ffcv"):
        beton = ffcv_loader(root / "ffcv.beton", photos * repeats)
        epochs["FFCV"] = lambda: (images for (images,) in beton)
    if find_spec("litdata"):
        epochs["LitData and Pillow"] = partial(iter, lit_loader(root / "litdata", jpegs * repeats))
    best = dict.fromkeys(epochs, 0.0)
    for _ in range(rounds):
        for name, epoch in epochs.items():
            start = time.perf_counter()
            seen = sum(map(len, epoch()))
            best[name] = max(best[name], seen / (time.perf_counter() - start))
            assert seen == len(photos) * repeats, f"{name} gave {seen} images"
    stored = qmfdist.open(root / "store").column("bytes").mean()
    print(f"bytes an image: {stored:,.0f} in the store, {np.mean(list(map(len, jpegs))):,.0f} as JPEG")
    for name, rate in best.items():
        print(
            f"{name}: {rate:,.0f} images/s; BatchLoader gives {best['BatchLoader'] / rate:.2f}×", flush=True
        )


def report_memory(store: Path, batches: int) -> None:
    sizes = [psutil.Process().memory_info().rss / 1e6 for _ in from_store(store, 10)]
    peaks = (max(sizes[start : start + batches]) for start in range(0, len(sizes), batches))
    print("peak MB in each of ten epochs:", *(f"{peak:.0f}" for peak in peaks), flush=True)


def report_accuracy(store: Path) -> None:
    """ResNet-50 on the loader's central crops, and on those that Pillow makes of the whole pictures."""
    import torch
    from transformers import AutoModelForImageClassification

    model = AutoModelForImageClassification.from_pretrained(DEFAULT_MODEL).eval()
    mean, deviation = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])

    def central(pixels: Pixels) -> Pixels:
        rows, columns = (256 * side // min(pixels.shape[:2]) for side in pixels.shape[:2])
        top, left = round((rows - SIDE) / 2), round((columns - SIDE) / 2)
        scaled = np.asarray(Image.fromarray(pixels).resize((columns, rows), Image.Resampling.BILINEAR))
        return scaled[top : top + SIDE, left : left + SIDE]

    @torch.inference_mode()
    def answers(images: Pixels) -> list[int]:
        inputs = (torch.from_numpy(images) / 255 - mean) / deviation
        return list(model(inputs.permute(0, 3, 1, 2)).logits.argmax(1).tolist())

    loader = qmfdist.BatchLoader(
        store, 25, size=SIDE, crop="center", channels_last=True, fields=("image", "index")
    )
    ours, theirs, worst = [], [], 0.0
    for images, indices in loader:
        whole = np.stack([central(loader.store[index].image) for index in indices])
        worst = max(worst, ((images - whole.astype(np.float32)) ** 2).mean((1, 2, 3)).max())
        ours += answers(images)
        theirs += answers(whole)
    right = [np.mean(loader.store.labels == each) for each in (ours, theirs)]
    print(f"top-1 {right[0]:.1%} from the loader and {right[1]:.1%} from Pillow")
    print(f"{np.sum(np.array(ours) != theirs)} answers differ; worst {10 * np.log10(255**2 / worst):.1f} dB")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--images", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=3, help="the best of these counts")
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--accuracy", action="store_true", help="for folders named by ImageNet's wnids")
    given = parser.parse_args()
    cv2.setNumThreads(0)
    photos = [
        load_image(path.read_bytes(), Geometry(max_side=LONGEST)) for path in sorted(given.folder.glob("*/*"))
    ]
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        repeats = max(given.images // len(photos), 1)
        qmfdist.compress(repeated(given.folder, root / "photos", repeats), root / "store", max_side=LONGEST)
        report_speed(root, photos, repeats, given.rounds)
        if given.memory:
            report_memory(root / "store", -(-len(photos) * repeats // BATCH))
        if given.accuracy:
            qmfdist.compress(given.folder, root / "once", max_side=LONGEST)
            report_accuracy(root / "once")


if __name__ == "__main__":
    main()
