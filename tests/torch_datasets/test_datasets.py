import gc
import json
import os
import pickle
import re
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from services import BIN, free_port, new_bucket
from stores import flip, make_store, write_photos
from tiny_models import write_tinted
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import qmfdist
from qmfdist import QmfdistError, UsageError
from qmfdist.store.reader import Dataset
from qmfdist.torch import ImageDataset, StreamingDataset
from qmfdist.torch.order import Order

COUNT = 61
ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:'set_vital'"),
]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Each image has a class of its own, so its label is its index."""
    folder = tmp_path_factory.mktemp("training")
    write_photos(folder / "in", COUNT, [f"c{n:02}" for n in range(COUNT)], height=16, width=16)
    make_store(folder / "in", folder / "store.zarr", shard_size=5)
    return folder / "store.zarr"


@pytest.fixture(scope="module")
def remote(store):
    bucket = new_bucket()
    return {"store": bucket.upload(store, "store.zarr"), "storage_options": bucket.options}


def shards(store, count):
    return count * max(ImageDataset(store).store.shard_sizes)


def stream(store, **options):
    return StreamingDataset(store, np.array, **{"cache_bytes": shards(store, 8)} | options)


def batches(loader):
    return [labels.tolist() for _, labels in loader]


def labels(dataset):
    return [label for _, label in dataset]


def test_image_dataset_is_an_image_folder(store):
    dataset = ImageDataset(store, target_transform=str)
    image, label = dataset[torch.tensor(7)]
    assert isinstance(image, Image.Image) and (image.mode, label) == ("RGB", "7")
    assert np.array_equal(image, qmfdist.open(store)[7].image)
    assert dataset.targets == list(range(COUNT)) and len(dataset) == len(list(dataset)) == COUNT
    assert dataset.classes[7] == "c07" and dataset.class_to_idx["c07"] == 7
    assert dataset.imgs[7] == dataset.samples[7] == ("c07/0007.png", 7)


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_read_after_the_parent_has(store, remote, context):
    expected = np.stack([sample.image for sample in qmfdist.open(store)])
    places = {"store": store}, remote
    indexed = [ImageDataset(**place, transform=np.array) for place in places]
    streamed = [StreamingDataset(**place, transform=np.array, shuffle=False) for place in places]
    for both in (indexed[0] + indexed[1], streamed[0] + streamed[1]):
        assert len(list(both)) == 2 * COUNT
        loader = DataLoader(both, 16, num_workers=1, multiprocessing_context=context)
        assert np.array_equal(torch.cat([images for images, _ in loader]), np.concatenate([expected] * 2))


def test_a_remote_batch_fetches_each_sample_once_and_honours_a_subclass(remote, monkeypatch):
    class Doubled(ImageDataset):
        def __getitem__(self, index):
            return 0, 2 * super().__getitem__(index)[1]

    asked, get = [], Dataset.__getitem__
    monkeypatch.setattr(Dataset, "__getitem__", lambda self, index: asked.append(index) or get(self, index))
    assert batches(DataLoader(Doubled(**remote), batch_sampler=[[9, 3, 40]])) == [[18, 6, 80]]
    assert sorted(asked) == [3, 9, 40]


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=12), st.integers(1, 9), st.integers(1, 5), st.booleans()
)
def test_ranks_share_any_store(counts, ranks, window, pad):
    starts, order = [0, *np.cumsum(counts).tolist()], Order(True, pad, 1, window, ranks)
    windows = [order.windows(starts, 0, rank) for rank in range(ranks)]
    shares = [[index for each in own for index in each.indices()] for own in windows]
    together = [index for share in shares for index in share]
    assert set(together) == set(range(starts[-1]))
    assert len(together) - starts[-1] < (ranks if pad else 1)
    assert np.ptp([len(share) for share in shares]) <= (0 if pad else 1)
    assert all(len(each.shards) <= window for own in windows for each in own)


def test_batches_of_a_source_sorted_by_class_are_mixed():
    """ImageNet's shape, in the windows that the default cache gives shards of 32 MB."""
    starts = [*range(0, 1_281_167, 4096), 1_281_167]
    indices = np.concatenate([w.indices() for w in Order(True, True, 0, 64, 1).windows(starts, 0, 0)])
    distinct = [len(set(batch // 1282)) for batch in indices[: 5004 * 256].reshape(-1, 256)]
    assert np.mean(distinct) > 140 and min(distinct) > 110  # 226 when fully shuffled, and 1 when not at all


def test_the_order_follows_seed_and_epoch_alone(store, remote):
    dataset = stream(store)
    first = labels(dataset)
    assert sorted(first) == list(range(COUNT)) != first
    assert first == labels(dataset) == labels(pickle.loads(pickle.dumps(dataset)))
    assert first == labels(StreamingDataset(**remote, cache_bytes=shards(store, 8)))
    dataset.set_epoch(1)
    assert first != labels(dataset) != labels(stream(store, seed=1)) != first
    assert labels(stream(store, shuffle=False)) == list(range(COUNT))


def test_the_order_never_changes():
    """Saved states count samples in this order."""
    windows = Order(True, True, 3, 2, 2).windows([0, 3, 6, 9, 11], 1, 1)
    assert [window.indices().tolist() for window in windows] == [[9, 10], [4, 5, 3, 6]]


def test_workers_change_no_batch_and_see_each_new_epoch(store):
    dataset = stream(store, batch_size=4)
    loader = DataLoader(dataset, 4, num_workers=3, persistent_workers=True)
    for epoch in range(2):
        dataset.set_epoch(epoch)
        found = batches(loader)
        assert found == batches(DataLoader(dataset, 4)) and len(found) == len(loader)


def test_resuming_anywhere(store):
    store = qmfdist.open(store)

    @settings(max_examples=15)
    @given(st.integers(0, COUNT), st.integers(0, COUNT))
    def check(first, second):
        dataset, seen = stream(store), []
        dataset.set_epoch(3)
        whole = labels(dataset)
        for count in (first, second, None):
            seen += labels(islice(dataset, count))
            state = json.loads(json.dumps(dataset.state_dict()))
            dataset = stream(store)
            dataset.load_state_dict(state)
        assert seen == whole and labels(dataset) == [] and labels(dataset) == whole

    check()


def test_resuming_under_a_plain_dataloader(store):
    dataset = stream(store, batch_size=4)
    dataset.set_epoch(2)
    whole = batches(DataLoader(dataset, 4))
    seen = batches(islice(DataLoader(dataset, 4, num_workers=2), 3))
    with pytest.raises(UsageError, match="samples=N"):
        dataset.state_dict()
    resumed = stream(store, batch_size=4)
    resumed.load_state_dict(dataset.state_dict(samples=12))
    resumed.set_epoch(2)
    loader = DataLoader(resumed, 4, num_workers=3)
    assert seen + batches(loader) == whole == batches(loader)
    with pytest.raises(UsageError, match="seed 0, not 1"):
        stream(store, seed=1).load_state_dict(dataset.state_dict(samples=12))


@pytest.mark.parametrize(
    ("workers", "batch_size", "persistent"), [(0, None, False), (2, None, True), (2, 4, False)]
)
@pytest.mark.parametrize("stop", [5, 15, None])
def test_resuming_under_stateful_dataloader(store, workers, batch_size, persistent, stop):
    def loader(epoch):
        dataset = stream(store, batch_size=batch_size)
        dataset.set_epoch(epoch)
        return StatefulDataLoader(dataset, 4, num_workers=workers, persistent_workers=persistent)

    first = loader(1)
    seen = batches(islice(first, stop))
    second = loader(1 if stop else 2)
    second.load_state_dict(first.state_dict())
    if stop:
        assert seen + batches(second) == batches(loader(1))
        second.dataset.set_epoch(2)
    assert batches(second) == batches(loader(2))


def test_the_cache_is_bounded_and_each_shard_is_fetched_whole(store, remote, tmp_path, monkeypatch):
    limit, reads, read = shards(store, 4), [], Dataset._read
    dataset = StreamingDataset(**remote, cache_dir=tmp_path, cache_bytes=limit)
    monkeypatch.setattr(Dataset, "_read", lambda *arguments: reads.append(arguments[1:]) or read(*arguments))
    for _ in dataset:
        held = [entry for entry in os.scandir(tmp_path / "rank-0") if entry.name.endswith(".shard")]
        assert 0 < len(held) <= 5
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.shard")) <= limit
    assert sorted(reads) == [(shard, 0, size) for shard, size in enumerate(dataset.store.shard_sizes)]
    with pytest.raises(UsageError, match="two shards"):
        StreamingDataset(**remote, cache_bytes=10)


def test_a_cache_is_reused_mended_and_removed(remote, tmp_path):
    dataset = StreamingDataset(**remote, transform=np.array, cache_dir=tmp_path)
    expected = [image.tobytes() for image, _ in dataset]
    copies = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.shard")}
    assert len(list(DataLoader(dataset, None, num_workers=2))) == COUNT
    assert copies == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.shard")}
    first, second, *_ = copies
    flip(first, 100)
    second.write_bytes(b"")
    assert [image.tobytes() for image, _ in dataset] == expected
    temporary = StreamingDataset(**remote)
    folder = temporary._cache_dir
    assert len(list(temporary)) == COUNT and list(folder.rglob("*.shard"))
    del temporary
    gc.collect()
    assert not folder.exists()


def test_damage_in_the_store_is_an_error(tmp_path):
    make_store(write_photos(tmp_path / "in", 3), tmp_path / "store")
    flip(next((tmp_path / "store").glob("shards/*/c.0")), 100)
    with pytest.raises(QmfdistError, match="checksum"):
        list(StreamingDataset(tmp_path / "store", cache_dir=tmp_path / "cache"))


def torchrun(*arguments):
    port = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    command = [BIN / "torchrun", "--nproc-per-node", 2, *port, *arguments]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, env=env
    ).stdout


def test_two_ddp_processes(store):
    ranks = json.loads(torchrun(Path(__file__).with_name("ddp_epochs.py"), store, shards(store, 6)))
    training, resumed, evaluation = (
        [rank[key] for rank in ranks] for key in ("training", "resumed", "evaluation")
    )
    assert len(training[0]) == len(training[1]) and resumed == training
    assert {label for rank in training for batch in rank for label in batch} == set(range(COUNT))
    assert [label for rank in evaluation for batch in rank for label in batch] == list(range(COUNT))
    assert ranks[0]["weight"] == ranks[1]["weight"]


def test_the_example_learns(tmp_path):
    write_tinted(tmp_path / "in", 96)
    make_store(tmp_path / "in", tmp_path / "store", shard_size=8)
    assert float(torchrun(ROOT / "examples/train.py", tmp_path / "store", "--workers", 1).split()[-1]) > 0.9


def test_without_torch_the_import_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; import qmfdist.torch"
    assert (
        "qmfdist[torch]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def test_the_docs_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_store(write_photos(tmp_path / "in", 130, height=8, width=8), "photos.zarr", shard_size=50)
    names = {"transform": np.array}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/training.md").read_text(), re.DOTALL):
        exec(block, names)
    assert len(list(names["dataset"])) == 130 - 64 and names["labels"].tolist() == [0] * 4


def test_the_store_may_be_named_as_for_image_folder(store):
    assert ImageDataset(root=store, target_transform=str)[3][1] == "3"
    with pytest.raises(UsageError, match="once"):
        ImageDataset(store, root=store)
