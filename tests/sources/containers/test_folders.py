import json
import os
import pickle

import pytest
from archives import contents, png, write
from hypothesis import given
from hypothesis import strategies as st

from qmfdist import QmfdistError
from qmfdist.sources import Source, SourceChanged
from qmfdist.storage import scratch

A, B, C = png(0), png(1), png(2)


def classes_of(folder, paths):
    found = contents(write(folder, dict.fromkeys(paths, A)))
    return [found[path][0] for path in paths]


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["cat/a.jpg", "dog/b.jpg", "dog/deep/c.jpg", "cover.png"], ["cat", "dog", "dog", None]),
        (["pets/cat/a.jpg", "pets/dog/b.jpg"], ["cat", "dog"]),
        (["train/cat/a.jpg", "val/dog/b.jpg", "test/c.jpg"], ["cat", "dog", None]),
        (["cat/a.jpg"], ["cat"]),
        (["images/a.jpg"], [None]),
        (["x/n01443537/images/a.jpg"], ["n01443537"]),
        (["train/n01443537/images/a.jpg", "val/images/b.jpg"], ["n01443537", None]),
        (["train/cat/a.jpg", "eval/dog/b.jpg"], ["cat", "dog"]),
        (["cat/a.jpg", "test/b.jpg", "train/c.jpg"], ["cat", "test", "train"]),
        (["vehicles/bus/a.jpg", "vehicles/train/b.jpg"], ["bus", "train"]),
    ],
)
def test_class_folders(tmp_path, paths, expected):
    assert classes_of(tmp_path, paths) == expected


def test_classes_sort_as_torchvision_sorts_them(tmp_path):
    listing = Source.parse(write(tmp_path, {"a-b/1.png": A, "a/1.png": A, "B/1.png": A})).scan()
    assert listing.classes == ("B", "a", "a-b")
    assert {item.name: item.label for item in listing} == {"B/1.png": 0, "a/1.png": 1, "a-b/1.png": 2}


def test_wnids_get_the_models_index_in_a_subset(tmp_path):
    wnids = ["n01751748", "n02105855", "n04263257", "n09193705"]
    listing = Source.parse(write(tmp_path, {f"{wnid}/a.JPEG": A for wnid in wnids})).scan()
    assert [item.label for item in listing] == [65, 230, 809, 970]
    assert listing.is_imagenet and listing.label_counts == {65: 1, 230: 1, 809: 1, 970: 1}
    assert Source.parse(tmp_path / wnids[0]).scan()[0].label == 65


def test_known_classes_keep_their_indices(tmp_path):
    listing = Source.parse(write(tmp_path, {"ant/1.png": A, "cat/1.png": A})).scan(classes=["cat", "dog"])
    assert listing.classes == ("cat", "dog", "ant")
    assert [item.label for item in listing] == [2, 0]


def test_clutter_is_no_sample_and_no_class(tmp_path):
    clutter = ["cat/._a.jpg", "__MACOSX/cat/a.jpg", ".ipynb_checkpoints/a.jpg", "cat/Thumbs.db", "docs/a.txt"]
    write(tmp_path, dict.fromkeys([*clutter, "cat/a.jpg", "dog/b.JpG", "old.zip"], A))
    os.mkfifo(tmp_path / "cat/pipe.jpg")
    listing = Source.parse(tmp_path).scan()
    assert [item.name for item in listing] == ["cat/a.jpg", "dog/b.JpG"]
    assert listing.classes == ("cat", "dog")
    assert listing[0].parts[0][:2] == ("docs", "text")
    left_out = {entry["name"] for entry in listing.plan["left_out"]}
    assert left_out == {"cat/._a.jpg", "__MACOSX/", ".ipynb_checkpoints/", "cat/Thumbs.db", "old.zip"}


def test_odd_names_survive(tmp_path):
    files = {
        "a[1].jpg": A,
        "a1.jpg": B,
        "{x,y}.v2 .png": C,
        "猫.png": A,
        os.fsdecode(b"\xe9.png"): B,
        ".a.png": C,
    }
    folder = write(tmp_path / "set [2]", files)
    assert {name: data for name, (_, data) in contents(folder).items()} == files
    assert contents(folder / "a[1].jpg") == {"a[1].jpg": (None, A)}
    assert list(contents(f"{folder}/*.jpg")) == ["a1.jpg", "a[1].jpg"]


def test_links_are_followed_and_loops_end(tmp_path):
    write(tmp_path, {"set/cat/a.png": A, "elsewhere/b.png": B})
    for link, target in {
        "cat/up": "..",
        "cat/out": "../..",
        "dog": "../elsewhere",
        "cat/x.png": "x.png",
        "cat/y.png": "no",
    }.items():
        (tmp_path / "set" / link).symlink_to(target)
    found = contents(tmp_path / "set")
    assert list(found) == ["cat/a.png", "cat/x.png", "cat/y.png", "dog/b.png"]
    assert found["dog/b.png"] == ("dog", B) and "leads nowhere" in found["cat/y.png"][1]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*/*.jpg", ["cat/a.jpg", "dog/c.jpg"]),
        ("**/*.jpg", ["cat/a.jpg", "cat/deep/d.jpg", "dog/c.jpg"]),
        ("**.png", ["cat/b.png"]),
        ("{dog,cat}/?.{jpg,png}", ["dog/c.jpg", "cat/a.jpg", "cat/b.png"]),
        ("{dog,dog}", ["dog/c.jpg"]),
        ("c*", ["cat/a.jpg", "cat/b.png", "cat/deep/d.jpg"]),
        ("cat/[a-b].*", ["a.jpg", "b.png"]),
    ],
)
def test_patterns(tmp_path, pattern, expected):
    write(tmp_path, dict.fromkeys(["cat/a.jpg", "cat/b.png", "cat/deep/d.jpg", "dog/c.jpg"], A))
    assert list(contents(f"{tmp_path}/{pattern}")) == expected


def test_lists_of_files(tmp_path):
    write(tmp_path, {"set/cat/é.png": A, "set/dog/b.png": B, "set/dog/c.png": C})
    (tmp_path / "set/list.txt").write_bytes("dog\\b.png\r\n\r\n./cat/é.png\r\ngone.png\r\n".encode("cp850"))
    found = contents(tmp_path / "set/list.txt")
    assert list(found.items())[:2] == [("dog/b.png", ("dog", B)), ("cat/é.png", ("cat", A))]
    assert "no such file" in found["gone.png"][1]
    paths = [tmp_path / "set/cat/é.png", tmp_path / "set/dog/c.png"]
    write(tmp_path, {"lists/absolute.txt": "\n".join(map(str, paths)).encode("utf-16")})
    expected = {"cat/é.png": ("cat", A), "dog/c.png": ("dog", C)}
    write(tmp_path, {"set/files.csv": "path\ncat/é.png\ndog/c.png\n".encode("utf-8-sig")})
    assert contents(tmp_path / "set/files.csv") == expected
    assert contents(tmp_path / "lists/absolute.txt") == contents(paths) == expected


@pytest.mark.parametrize(
    ("src", "message"),
    [
        ("gone", "gone: no such file"),
        ("", "no images found.*txt: 1"),
        ("*.png", "no images"),
        ("labels.csv", "a path on each line"),
        ("s-{0,1}.tar", "s-0"),
    ],
)
def test_a_source_without_images_says_why(tmp_path, src, message):
    write(tmp_path, {"notes.txt": b"x", "labels.csv": b"a.jpg,1"})
    with pytest.raises(QmfdistError, match=message):
        Source.parse(f"{tmp_path}/{src}").scan()


def test_a_change_after_the_listing_is_no_bad_image(tmp_path):
    source = Source.parse(write(tmp_path, {"a.png": A, "b.png": B}))
    listing = source.scan()
    assert source.scan().digest == listing.digest
    os.utime(tmp_path / "a.png", ns=(1, 1))
    assert source.scan().digest != listing.digest
    (tmp_path / "b.png").unlink()
    for item in listing:
        with pytest.raises(SourceChanged, match=item.name):
            list(source.read([item]))


def test_the_record_holds_no_secret():
    source = Source.parse("https://me:hunter2@127.0.0.1/a.tar?sig=abc", storage_options={"secret": "hunter2"})
    assert source.to_json()["urls"] == ["https://127.0.0.1/a.tar"]
    assert "hunter2" not in json.dumps(source.to_json()) + repr(source)
    assert pickle.loads(pickle.dumps(source)) == source


@given(st.lists(st.binary(max_size=4), max_size=40))
def test_what_spills_to_disk_comes_back_in_order(values):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scratch, "BLOCK", 7)
        patch.setattr(scratch, "_SORTED_IN_MEMORY", 10)
        spool = scratch.Spool(zip(values))
        assert list(spool) == [spool[i] for i in range(len(spool))] == list(zip(values))
        assert list(scratch.sorted_bytes(values)) == sorted(values)
