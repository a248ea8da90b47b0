import json

import numpy as np
import pytest
import webdataset
from archives import png, write
from services import bucket  # noqa: F401
from stores import command, contents, make_store, write_photos

import qmfdist
from qmfdist.sources import Source

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    write(write_photos(folder / "in", 6), {"no label.v2.png": png(0)})
    for codec in ("jpeg", "qmf-paper"):
        make_store(folder / "in", folder / codec, codec=codec)
    return folder


@pytest.mark.parametrize(("codec", "extension"), [("jpeg", "jpg"), ("qmf-paper", "png")])
def test_webdataset_reads_the_same_samples(stores, tmp_path, capsys, codec, extension):
    code, done, _ = command(capsys, "export", stores / codec, tmp_path, "--shard-size", 3, "--json")
    assert (code, done["images"], done["shards"]) == (0, 7, 3)
    store = qmfdist.open(stores / codec)
    read = (
        webdataset.WebDataset(done["url"], shardshuffle=False)
        .decode("rgb8")
        .to_tuple(extension, "cls", "json")
    )
    for (image, label, facts), sample in zip(read, store, strict=True):
        assert np.array_equal(image, sample.image)
        assert (label, facts["name"]) == (-1 if sample.label is None else sample.label, sample.name)
    assert json.loads((tmp_path / "export.json").read_text())["classes"] == ["cat", "dog", "eel"]


def test_an_export_to_s3_is_a_source_again(stores, bucket, capsys):  # noqa: F811
    assert (
        command(capsys, "export", stores / "qmf-paper", bucket.url, "--format", "jpeg", *bucket.flags)[0] == 0
    )
    listing = Source.parse(bucket.url, storage_options=bucket.options).scan()
    assert [item.label for item in listing] == [0, 0, 1, 1, 2, 2, None] and listing[0].name.endswith(".jpg")


def test_only_an_earlier_export_is_replaced_and_only_when_asked(stores, tmp_path, capsys):
    write(tmp_path, {"notes.txt": b"mine"})
    assert command(capsys, "export", stores / "jpeg", tmp_path, "--shard-size", 2)[0] == 0
    before = contents(tmp_path)
    code, _, message = command(capsys, "export", stores / "jpeg", tmp_path)
    assert code == 1 and "--overwrite" in message and contents(tmp_path) == before
    assert command(capsys, "export", stores / "jpeg", tmp_path, "--overwrite")[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "export.json",
        "notes.txt",
        "shard-000000.tar",
    ]
    assert command(capsys, "export", stores / "jpeg", stores / "jpeg" / "tars")[0] == 2
