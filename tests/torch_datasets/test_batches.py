"""The batch loader's tensors, and all three loaders on two ranks under the frameworks that people use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from services import BIN, free_port
from stores import make_store, write_photos
from torch.utils.data import DataLoader

import qmfdist
from qmfdist.models.classifier import classifier_spec, load_classifier
from qmfdist.torch import BatchLoader, StreamingDataset

pytestmark = pytest.mark.slow
COUNT = 48


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batches")
    make_store(write_photos(folder / "in", COUNT), folder / "out", shard_size=6)
    return folder / "out"


@pytest.mark.parametrize("channels_last", [False, True])
def test_tensors_are_the_arrays(store, channels_last):
    options = {"size": 24, "crop": "random", "shuffle": True, "fields": ["image", "label", "name"]}
    images, labels, names = next(iter(BatchLoader(store, 5, channels_last=channels_last, **options)))
    expected = next(iter(qmfdist.BatchLoader(store, 5, **options)))
    assert (images.dtype, labels.dtype) == (torch.uint8, torch.int64) and names == expected[2]
    assert np.array_equal(images, expected[0]) and np.array_equal(labels, expected[1])
    assert images.is_contiguous(
        memory_format=torch.channels_last if channels_last else torch.contiguous_format
    )


def test_pinned_memory(store):
    if torch.cuda.is_available():
        assert all(tensor.is_pinned() for tensor in next(iter(BatchLoader(store, 5, pin_memory=True))))
    else:
        with pytest.warns(UserWarning, match="no effect without a CUDA device"):
            assert len(list(BatchLoader(store, 24, pin_memory=True))) == 2


@pytest.mark.parametrize("framework", ["torchrun", "accelerate", "lightning"])
def test_two_ranks_see_every_sample_once(store, tmp_path, framework):
    port, script = str(free_port()), Path(__file__).with_name("under_frameworks.py")
    env = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    launcher = [
        BIN / "torchrun",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    if framework == "lightning":  # it starts the second rank itself
        launcher, env = [sys.executable], env | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    subprocess.run([*launcher, script, framework, store, tmp_path], check=True, env=env, cwd=tmp_path)
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    assert len(ranks[0]) >= 4
    for name in ranks[0]:
        epochs = [first + second for first, second in zip(*(rank[name] for rank in ranks), strict=True)]
        assert [sorted(epoch) for epoch in epochs] == [list(range(COUNT))] * 2, name
        assert epochs[0] != epochs[1] and len(ranks[0][name][0]) == COUNT // 2, name


def test_accelerate_refuses_a_stream_that_was_given_its_rank(store):
    from accelerate.data_loader import prepare_data_loader

    loader = DataLoader(StreamingDataset(store, np.array, rank=0, world_size=2), 4)
    with pytest.raises(qmfdist.UsageError, match="Accelerate"):
        list(prepare_data_loader(loader, num_processes=2, process_index=0, dispatch_batches=False))


def test_resnet_answers_as_it_does_to_pillows_crops(shared, tmp_path):
    from PIL import Image

    make_store(sorted((shared / "imagenet").glob("*/*"))[::32], tmp_path / "out", codec="qmf", max_side=500)
    ds, classifier = qmfdist.open(tmp_path / "out"), load_classifier(classifier_spec())
    [(images, crops)] = BatchLoader(
        ds, len(ds), size=224, crop="random", scale=(0.5, 1), fields=["image", "crop"]
    )
    ours = [image.permute(1, 2, 0).numpy() for image in images]
    theirs = [
        np.asarray(
            Image.fromarray(sample.image)
            .crop(crop[:4].tolist())
            .resize((224, 224), Image.Resampling.BILINEAR)
        )
        for sample, crop in zip(ds, crops, strict=True)
    ]
    assert classifier.predict(ours).divergence(classifier.predict(theirs)).mean() < 0.005


def test_a_prepared_stream_gives_no_state_that_would_resume_elsewhere(store, monkeypatch):
    from accelerate.data_loader import prepare_data_loader

    dataset = StreamingDataset(store, np.array)
    dataset.set_epoch(5)
    dataset.load_state_dict(dataset.state_dict(samples=4))
    loader = prepare_data_loader(
        DataLoader(dataset, 4), num_processes=2, process_index=0, dispatch_batches=False
    )
    with pytest.warns(UserWarning, match="state of epoch 5 is dropped"):
        next(iter(loader))
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(qmfdist.UsageError, match="skip_first_batches"):
        dataset.state_dict(samples=4)
