import gc
import json
import os
import shutil
import subprocess
import sys
import threading
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
import pytest
from archives import saved
from pictures import photo
from PIL import Image
from plans import dataset
from services import FlakyProxy
from stores import flip, make_store

import qmfdist
from qmfdist import BatchLoader, UsageError
from qmfdist.codecs.error import psnr

pytestmark = pytest.mark.slow
COUNT = 50
TRAINING = {"size": 32, "crop": "random", "flip": True, "shuffle": True}
GOLDEN = Path(__file__).parents[1] / "golden"


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    """Photos of several sizes. Each has a caption, and a mask whose values are the places of its pixels."""
    files = {}
    for n in range(COUNT):
        height, width = 60 + n % 3 * 21, 90 - n % 4 * 9
        stem = f"{'val' if n % 5 == 0 else 'train'}/{'ant' if n % 7 else 'bee'}/{n:02}"
        places = np.arange(height * width, dtype=np.uint16).reshape(height, width)
        files[f"{stem}.jpg"] = saved(
            Image.fromarray(photo(height + n, width + n)[n:, n:]), "JPEG", quality=98
        )
        files[f"{stem}_mask.png"] = saved(Image.fromarray(places), "PNG")
        files |= {f"{stem}.txt": f"number {n}"} | ({f"{stem}.json": str(n)} if n % 2 else {})
    return dataset(tmp_path_factory.mktemp("photos"), files)


@pytest.fixture(scope="module")
def store(src, tmp_path_factory):
    make_store(src, path := tmp_path_factory.mktemp("store") / "out", codec="qmf", shard_size=4)
    return path


def by_pillow(sample, crop, size=32):
    *box, mirrored = map(int, crop)
    scaled = Image.fromarray(sample.image).crop(box).resize((size, size), Image.Resampling.BILINEAR)
    return np.array(np.asarray(scaled)[:, :: -1 if mirrored else 1])


def picture(image):
    return np.ascontiguousarray(image.transpose(1, 2, 0))


def check_pixels(store, **options):
    ds, seen = qmfdist.open(store), []
    for images, labels, indices, crops in BatchLoader(
        store, 8, fields=["image", "label", "index", "crop"], **TRAINING, **options
    ):
        assert images.shape == (len(indices), 3, 32, 32) and images.dtype == np.uint8
        assert labels.tolist() == ds.labels[indices].tolist()
        for image, index, crop in zip(images, indices, crops, strict=True):
            assert psnr(by_pillow(ds[index], crop), picture(image)) > 40
        seen += indices.tolist()
    assert sorted(seen) == list(range(len(ds)))
    return seen


def test_batches_are_pillows_crops_of_the_samples(store):
    assert check_pixels(store) != list(range(COUNT))


@pytest.mark.parametrize("name", ["store-v1-qmf", "store-v1-fitted", "store-v1-paper", "store-v1-jpeg"])
def test_stores_of_format_1(name):
    check_pixels(GOLDEN / f"{name}.zarr")


@pytest.mark.parametrize(
    "options", [{"codec": "webp"}, {"codec": "avif"}, {"codec": "qmf", "keep_exact": "bee"}], ids=str
)
def test_other_codecs_and_untouched_images(src, tmp_path, options):
    make_store(src / "val", tmp_path / "out", **options)
    check_pixels(tmp_path / "out")


def test_the_centre_is_what_resizing_and_cropping_show(store):
    [(images, _)] = BatchLoader(store, COUNT, size=42, crop="center", resize=48)
    for image, sample in zip(images, qmfdist.open(store), strict=True):
        whole = Image.fromarray(sample.image)
        width, height = (48 * side // min(whole.size) for side in whole.size)
        left, top = round((width - 42) / 2), round((height - 42) / 2)
        expected = whole.resize((width, height), Image.Resampling.BILINEAR).crop(
            (left, top, left + 42, top + 42)
        )
        assert psnr(np.array(expected), picture(image)) > 45


def test_with_no_size_the_images_come_as_they_are(src, store, tmp_path):
    make_store(src / "val", tmp_path / "out", codec="qmf", resize=40, crop=40)
    [(images, _)] = BatchLoader(tmp_path / "out", 10, channels_last=True)
    assert np.array_equal(images, qmfdist.open(tmp_path / "out").decode_batch(range(10)))
    with pytest.raises(UsageError, match="unlike the first image; give the loader a size"):
        list(BatchLoader(store, 10))


def epoch(store, ranks, batch=12, state=None, stop=None, number=1, **options):
    """The global batches of indices and pixels, and rank 0's state."""
    loaders = [
        BatchLoader(
            store,
            batch // ranks,
            fields=["index", "image"],
            rank=rank,
            world_size=ranks,
            **TRAINING | options,
        )
        for rank in range(ranks)
    ]
    for loader in loaders:
        loader.load_state_dict(state) if state else None
        loader.set_epoch(number)
    steps = zip(*(list(islice(loader, stop)) for loader in loaders), strict=True)
    joined = [[np.concatenate(column) for column in zip(*step, strict=True)] for step in steps]
    return [(indices.tolist(), images.tobytes()) for indices, images in joined], loaders[0].state_dict()


@pytest.mark.parametrize("options", [{}, {"window": 4}, {"weights": "balanced"}], ids=str)
def test_a_run_saved_on_four_ranks_resumes_on_two(store, options):
    whole, _ = epoch(store, 1, threads=1, **options)
    before, state = epoch(store, 4, stop=2, threads=3, **options)
    after, _ = epoch(store, 2, state=json.loads(json.dumps(state)), **options)
    assert before + after == whole and [len(indices) for indices, _ in whole] == [12, 12, 12, 12, 2]
    assert whole != epoch(store, 1, number=2, **options)[0] != epoch(store, 1, number=2, seed=1, **options)[0]


def test_a_state_serves_one_pass_of_its_own_run(store):
    _, state = epoch(store, 1, stop=4)
    assert len(epoch(store, 1, state=state, number=2)[0]) == 5
    for options, message in (
        ({"batch": 6}, "world_size must stay"),
        ({"seed": 5}, "seed 0, not 5"),
        ({"split": "val"}, "store"),
    ):
        with pytest.raises(UsageError, match=message):
            epoch(store, 1, state=state, **options)


def test_evaluation_sees_each_sample_once_on_any_ranks(store):
    batches, _ = epoch(store, 4, batch=16, shuffle=False)
    assert [index for indices, _ in batches for index in indices] == list(range(COUNT))
    assert len(BatchLoader(store, 4, rank=3, world_size=4)) == 4
    assert len(epoch(store, 4, batch=16, drop_last=True)[0]) == 3


def test_a_forgotten_epoch_is_warned_of(store):
    list(loader := BatchLoader(store, 25, **TRAINING))
    with pytest.warns(UserWarning, match="call set_epoch"):
        list(loader)


def test_a_mask_gets_its_images_crop_and_flip(store):
    ds = qmfdist.open(store, split="train")
    fields = ["index", "crop", "mask.png", "txt", "json", "name"]
    [batch] = BatchLoader(store, COUNT, split="train", fields=fields, missing={"json": -1}, **TRAINING)
    assert batch[2].shape == (40, 32, 32) and batch[4].dtype == np.int64
    for index, (*box, mirrored), mask, caption, number, name in zip(*batch, strict=True):
        stored = Image.fromarray(ds[index].fields["mask.png"].astype(np.int32))
        expected = np.asarray(stored.crop(box).resize((32, 32), Image.Resampling.NEAREST))[
            :, :: -1 if mirrored else 1
        ]
        # Where a centre falls on an edge between two pixels, either is the nearest.
        assert np.isin(
            np.abs(mask - expected), [0, 1, stored.width - 1, stored.width, stored.width + 1]
        ).all()
        assert np.mean(mask == expected) > 0.85
        own = int(name[-6:-4])
        assert (name, caption, number) == (ds[index].name, f"number {own}", own if own % 2 else -1)


def test_balanced_weights_draw_the_classes_alike(store):
    loader, labels = BatchLoader(store, COUNT, fields=["label"], weights="balanced"), []
    for number in range(10):
        loader.set_epoch(number)
        labels += next(iter(loader))[0].tolist()
    assert np.mean(qmfdist.open(store).labels) < 0.2 and np.mean(labels) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("channels_last", [False, True])
def test_normalised_floats(store, channels_last):
    mean, deviation = np.array([0.1, 0.5, 0.7]), np.array([0.2, 0.3, 0.9])
    (plain, _), (floats, _) = (
        next(iter(BatchLoader(store, 5, **TRAINING, **more)))
        for more in (
            {"channels_last": True},
            {"channels_last": channels_last, "normalize": (mean, deviation)},
        )
    )
    floats = floats if channels_last else floats.transpose(0, 2, 3, 1)
    assert floats.dtype == np.float32 and np.allclose(floats, (plain / 255 - mean) / deviation, atol=1e-5)


def test_a_batch_that_is_kept_is_never_overwritten(store):
    kept = [(images, images.copy()) for images, _ in BatchLoader(store, 2, **TRAINING, prefetch=3)]
    assert all(np.array_equal(*pair) for pair in kept)


def test_memory_and_threads_stay_flat(store):
    loader, sizes = BatchLoader(store, 10, **TRAINING | {"size": 224}), []
    for number in range(12):
        loader.set_epoch(number)
        assert sum(1 for _ in islice(loader, 5 - number % 2)) >= 4  # also left in mid-epoch
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[1] < 20e6  # an epoch is 7.5 MB
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("qmfdist-decode")]


def test_a_flipped_bit_is_an_error(store, tmp_path):
    flip(shutil.copytree(store, tmp_path / "copy") / "shards/3/c.0", 40)
    with pytest.raises(qmfdist.QmfdistError, match=r"sample 12 .* fails its checksum"):
        list(BatchLoader(tmp_path / "copy", 8, **TRAINING))


@pytest.mark.filterwarnings("ignore:.*does not fit in cache_bytes")
@pytest.mark.parametrize(
    ("window", "shards", "most_reads"), [(None, 20, 13), (2, 6, 13), (None, 3, 3 + COUNT + 13)]
)
def test_from_s3_within_a_bounded_cache(store, bucket, tmp_path, window, shards, most_reads):
    url, room = bucket.upload(store, "store"), shards * max(qmfdist.open(store).shard_sizes)
    local = list(BatchLoader(store, 2, window=window, **TRAINING))
    with FlakyProxy(bucket.endpoint) as proxy:
        options = bucket.options | {"endpoint_url": proxy.endpoint}
        remote = BatchLoader(
            url,
            2,
            window=window,
            cache_dir=tmp_path,
            cache_bytes=room,
            prefetch=1,
            storage_options=options,
            **TRAINING,
        )
        for (images, labels), (expected, their_labels) in zip(remote, local, strict=True):
            assert np.array_equal(images, expected) and np.array_equal(labels, their_labels)
            assert sum(os.path.getsize(file) for file in tmp_path.glob("*/*.shard") if file.exists()) <= room
    assert 13 <= sum("/shards/" in path for _, path, _ in proxy.requests) <= most_reads + 1


def test_a_store_that_does_not_fit_the_cache_is_warned_of(store, bucket):
    loader = BatchLoader(
        bucket.upload(store, "store"),
        4,
        cache_bytes=0,
        fields=["txt"],
        storage_options=bucket.options,
        **TRAINING,
    )
    with pytest.warns(UserWarning, match="window=32"):
        assert next(iter(loader))[0][0].startswith("number")


@pytest.mark.parametrize(
    "options",
    [
        {"crop": "random"},
        {"size": 8, "crop": "middle"},
        {"size": 0},
        {"size": 8, "scale": (1, 0.5)},
        {"size": 8, "crop": "center", "resize": 4},
        {"weights": [1.0]},
        {"weights": "even"},
        {"normalize": (0.5, 0)},
        {"fields": ["image", "depth"]},
        {"split": "test"},
        {"rank": 2, "world_size": 2},
        {"threads": 0},
    ],
    ids=str,
)
def test_wrong_keywords(store, options):
    with pytest.raises(UsageError):
        BatchLoader(store, 4, **options)


def test_it_needs_no_torch(store):
    code = (
        "import sys; sys.modules['torch'] = None; import qmfdist;"
        "print(next(iter(qmfdist.BatchLoader(sys.argv[1], 4, size=16)))[0].shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, store], text=True) == "(4, 3, 16, 16)\n"


def test_only_arrays_that_lie_on_the_image_follow_its_crop(tmp_path):
    arrays = {
        "boxes": np.arange(12.0).reshape(3, 4),
        "features": np.ones((30, 40, 9)),
        "odd": np.ones((40, 40)),
    }
    arrays |= {"half": np.ones((30, 40)), "planes": np.ones((7, 60, 80))}
    files = {"cat/a.jpg": saved(Image.fromarray(photo(60, 80)), "JPEG")}
    src = dataset(tmp_path / "in", files)
    for name, array in arrays.items():
        np.save(Path(src, f"cat/a.{name}.npy"), array)
    make_store(src, tmp_path / "out")
    with pytest.warns(UserWarning, match="arrays of odd.npy have another shape") as warned:
        [batch] = BatchLoader(tmp_path / "out", 1, size=8, fields=[f"{name}.npy" for name in arrays])
    assert [each.shape[1:] for each in batch] == [(3, 4), (30, 40, 9), (40, 40), (8, 8), (7, 8, 8)]
    assert (batch[0][0] == arrays["boxes"]).all() and len(warned) == 1


def test_a_batch_with_no_mask_keeps_its_shape(src, tmp_path):
    shutil.copytree(Path(src, "val"), tmp_path / "in")
    next((tmp_path / "in").glob("*/*_mask.png")).unlink()
    make_store(tmp_path / "in", tmp_path / "out")
    masks = [
        mask
        for (mask,) in BatchLoader(
            tmp_path / "out", 1, size=8, fields=["mask.png"], missing={"mask.png": 65535}
        )
    ]
    assert {(mask.shape, mask.dtype.name) for mask in masks} == {((1, 8, 8), "uint16")}
    assert sum((mask == 65535).all() for mask in masks) == 1
