import numpy as np
import pytest
from scenes import mask, write_scenes
from services import new_bucket
from stores import flip, make_store
from torch.utils.data import DataLoader

from qmfdist import UsageError
from qmfdist.store.files import Files
from qmfdist.torch import ImageDataset, StreamingDataset

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:This DataLoader will create")]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fields")
    make_store(write_scenes(folder / "in"), folder / "store", shard_size=3, field={"label": "*.json"})
    return folder / "store"


@pytest.fixture(scope="module")
def remote(store):
    bucket = new_bucket()
    return {"store": bucket.upload(store, "store.zarr"), "storage_options": bucket.options}


@pytest.fixture
def reads(monkeypatch):
    keys, read = [], Files.read
    monkeypatch.setattr(Files, "read", lambda self, key, *span: keys.append(key) or read(self, key, *span))
    return keys


@pytest.mark.parametrize("kind", [ImageDataset, StreamingDataset])
def test_a_split_yields_the_chosen_fields_in_batches(remote, kind):
    dataset = kind(
        **remote,
        split="val",
        fields=("mask.png", "image", "txt", "label", "index", "split", "name"),
        missing={"txt": ""},
        transform=np.array,
        joint_transform=lambda labels, image, *rest: (labels[:8, :8], image.crop((0, 0, 8, 8)), *rest),
    )
    [(masks, images, texts, labels, indices, splits, names)] = DataLoader(dataset, batch_size=4)
    order = np.argsort(indices)
    assert indices[order].tolist() == [0, 1, 2, 3] and labels[order].tolist() == [0, 0, 1, 1]
    assert np.array_equal(masks[order], [mask(n)[:8, :8] for n in range(8, 12)])
    assert [texts[n] for n in order] == ["scène 8", "scène 9", "scène 10", ""]
    assert images.shape == (4, 8, 8, 3) and set(splits) == {"val"} and names[order[0]] == "val/cat/08.jpg"
    assert dataset.classes == ["cat", "dog"] and dataset.targets == [0, 0, 1, 1]


def test_a_gap_and_a_field_with_a_built_in_name(store):
    dataset = ImageDataset(store, fields=("label", "fields/label", "txt", "index"))
    with pytest.warns(UserWarning, match="11.jpg has no txt.*missing="):
        assert dataset[-1] == (1, {"boxes": [[11, 1.5]]}, None, 11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "test"}, "its splits are train, val"),
        ({"fields": ["caption"]}, "choose from image, .*fields/label, mask.png, txt"),
        ({"fields": []}, "fields is empty"),
        ({"missing": {"txt": ""}}, "missing names 'txt'"),
        ({"fields": ["txt"], "transform": np.array}, "use joint_transform"),
    ],
)
def test_a_wrong_choice_is_explained(store, options, message):
    with pytest.raises(UsageError, match=message):
        ImageDataset(store, **options)


def test_fields_are_fetched_only_if_chosen_and_then_cached(remote, tmp_path, reads):
    assert len(list(StreamingDataset(**remote, cache_dir=tmp_path))) == 12
    assert not [key for key in reads if key.startswith("fields/")]

    dataset = StreamingDataset(**remote, split="train", fields=["txt"], cache_dir=tmp_path, shuffle=False)
    expected = [(f"scène {n}",) for n in range(8)]
    for requests in (3, 0):
        reads.clear()
        assert list(dataset) == expected
        assert len(reads) == requests
    copies = list(tmp_path.rglob("*.field"))
    assert len(copies) == 3 and all(copy.stat().st_size < 100 for copy in copies)  # no mask came with them
    flip(copies[0], 5)
    assert list(dataset) == expected


def test_fields_count_against_the_bound(remote, store, tmp_path):
    shards = 2 * max(ImageDataset(store).store.shard_sizes)
    with pytest.raises(UsageError, match="with the chosen fields"):
        StreamingDataset(**remote, fields=["mask.png"], cache_bytes=shards)
    bound = shards + 2000
    for index, labels in StreamingDataset(
        **remote, fields=["index", "mask.png"], cache_bytes=bound, cache_dir=tmp_path
    ):
        assert np.array_equal(labels, mask(index))
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= bound


def test_ranks_share_a_split_and_its_state_is_its_own(store):
    ranks = [StreamingDataset(store, split="val", fields=["name"], rank=n, world_size=2) for n in (0, 1)]
    assert sorted(name[-6:-4] for rank in ranks for (name,) in rank) == ["08", "09", "10", "11"]
    with pytest.raises(UsageError, match="saved with store"):
        StreamingDataset(store, split="train", rank=0, world_size=2).load_state_dict(ranks[0].state_dict())
