"""What an append keeps, takes from the store and says, and how a store of several sources is repaired."""

import pickle
import shutil

import numpy as np
import pytest
from archives import saved
from PIL import Image
from plans import dataset
from services import shared_client
from stores import make_store

import qmfdist

pytestmark = pytest.mark.slow
PETS = {"cat/a.jpg": None, "dog/b.jpg": None}


def again(src, store, **keywords):
    return qmfdist.compress(src, store, client=shared_client(), **keywords)


def classes_by_name(store):
    ds = qmfdist.open(store)
    return {each.name: ds.classes[each.label] for each in ds}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_a_damaged_pack_stops_an_append_while_a_repair_is_possible(tmp_path, out):
    make_store(src := dataset(tmp_path / "src", PETS | {"README.md": "one"}), out)
    (out / "attachments/0/c.0").unlink()
    dataset(src, {"cat/c.jpg": None})
    with pytest.raises(qmfdist.QmfdistError, match="attachments/0"):
        again(src, out, append=True)
    again(src, out, repair=True)
    assert again(src, out, append=True).images == 3


def test_each_version_of_an_attachment_is_kept_and_the_latest_is_repaired(tmp_path, out):
    make_store(src := dataset(tmp_path / "src", PETS | {"README.md": "one"}), out)
    dataset(src, {"README.md": "second", ".env": "KEY=1"})
    assert any("README.md" in note for note in make_store(src, out).notes)
    assert [entry["name"] for entry in again(src, out, append=True).left_out] == [".env"]
    (out / "attachments/1/c.0").unlink()
    again(src, out, repair=True)
    assert dict(qmfdist.open(out).attachments) == {"README.md": b"second", "README.md.~1~": b"one"}


def test_each_source_repairs_its_own_attachments(tmp_path, out):
    make_store(first := dataset(tmp_path / "first", PETS | {"LICENSE": "free"}), out)
    again(
        second := dataset(tmp_path / "second", {"cat/c.jpg": None, "dog/d.jpg": None, "NOTES.md": "more"}),
        out,
        append=True,
    )
    for pack in "01":
        (out / f"attachments/{pack}/c.0").unlink()
    with pytest.raises(qmfdist.QmfdistError, match=r"repair from .*first"):
        again(second, out, repair=True)
    again(first, out, repair=True)
    assert dict(qmfdist.open(out).attachments) == {"LICENSE": b"free", "NOTES.md": b"more"}


def test_one_option_does_not_drop_the_recorded_ones(tmp_path, out):
    names = ["birds/crow/a.jpg", "birds/owl/b.jpg", "trees/oak/c.jpg", "private/x/d.jpg"]
    make_store(src := dataset(tmp_path / "src", dict.fromkeys(names)), out, class_level=2, exclude="private")
    dataset(src, {"birds/crow/new.jpg": None, "birds/crow/tmp.jpg": None})
    again(src, out, append=True, exclude="tmp.jpg")
    assert list(classes_by_name(out).values()) == ["crow", "owl", "oak", "crow"]

    with pytest.warns(UserWarning, match="--class-level"):
        assert again(src.rename(tmp_path / "moved"), out, append=True).added == 0


def test_class_folders_go_after_large_unnamed_labels(tmp_path, out):
    labels = dataset(tmp_path, {"labels.txt": "a.jpg 100000\nb.jpg 1\n"}) / "labels.txt"
    make_store(dataset(tmp_path / "first", {"a.jpg": None, "b.jpg": None}), out, labels=labels)
    with pytest.warns(UserWarning, match="labels came from"):
        again(dataset(tmp_path / "second", PETS), out, append=True)
    assert classes_by_name(out) == {"a.jpg": "100000", "b.jpg": "1", "cat/a.jpg": "cat", "dog/b.jpg": "dog"}


def test_a_corrected_label_and_a_new_class_are_named(tmp_path, out):
    images = dict.fromkeys(["a.jpg", "b.jpg"])
    make_store(
        src := dataset(
            tmp_path / "src", images | {"metadata.csv": "file_name,label\na.jpg,cat\nb.jpg,dog\n"}
        ),
        out,
    )
    dataset(src, {"c.jpg": None, "metadata.csv": "file_name,label\na.jpg,dog\nb.jpg,dog\nc.jpg,eel\n"})
    summary = again(src, out, append=True)
    assert summary.changed == 1
    assert "New classes: eel." in summary.notes


@pytest.mark.parametrize("keywords", [{}, {"range": (0, 4095)}])
def test_the_first_deep_images_of_an_append_settle_the_range(tmp_path, out, keywords):
    make_store(src := dataset(tmp_path / "src", PETS), out)
    values = np.random.default_rng(0).integers(0, 4096, (24, 24)).astype(np.uint16)
    dataset(src, {"cat/deep.png": saved(Image.fromarray(values), "PNG")})
    chosen = again(src, out, append=True, **keywords).range
    assert 100 < qmfdist.open(out)["cat/deep.png"].image.mean() < 155
    assert again(src, out, append=True, range=tuple(chosen)).range == chosen
    with pytest.raises(qmfdist.UsageError, match="other settings"):
        again(src, out, append=True, range=(0, 9))


def test_annotations_that_come_after_scaled_images_are_warned_of(tmp_path, out):
    make_store(src := dataset(tmp_path / "src", PETS), out, resize=12)
    summary = again(dataset(src, {"boxes.xml": "<boxes/>"}), out, append=True)
    assert any("`sample.placement` is None" in note for note in summary.notes)


def test_a_pickled_sample_stands_alone(tmp_path, out):
    make_store(dataset(tmp_path / "src", PETS | {"cat/a.txt": "a cat", "dog/b.txt": "a dog"}), out)
    pickled = pickle.dumps(qmfdist.open(out)[0])
    shutil.rmtree(out)
    assert str(out).encode() not in pickled
    assert dict(pickle.loads(pickled).fields) == {"txt": "a cat"}


def test_a_split_that_grows_beside_the_classes_is_no_class(tmp_path, out):
    make_store(src := dataset(tmp_path / "src", PETS | {"cat/c.jpg": None, "dog/d.jpg": None}), out)
    summary = again(dataset(src, {"val/cat/e.jpg": None, "val/dog/f.jpg": None}), out, append=True)
    assert (summary.class_names, summary.splits) == (["cat", "dog"], {"val": 2})
