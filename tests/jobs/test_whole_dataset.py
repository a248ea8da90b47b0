"""Splits, fields and attachments come out of a store, as the libraries that read them see it."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset
from archives import png, tar, write
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from plans import Plan, dataset, filled
from pycocotools.coco import COCO
from scenes import mask, write_scenes
from stores import command, contents, make_store, photo

import qmfdist
from qmfdist.jobs.export.columns import MIXED, Column
from qmfdist.jobs.extract.folder import Folder
from qmfdist.jobs.extract.formats import saved_as
from qmfdist.jobs.naming import format_named, format_of
from qmfdist.sources import Source
from qmfdist.sources.names import IMAGE_SUFFIXES, is_image
from qmfdist.sources.pixels.loading import load_image
from qmfdist.store.values import Value

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    make_store(write_scenes(folder / "in"), folder / "store", codec="webp", shard_size=3, keep_exact="val/*")
    return folder


@pytest.fixture
def load_dataset(tmp_path, monkeypatch):
    import datasets
    import huggingface_hub.constants

    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    return lambda *path, **options: datasets.load_dataset(*path, cache_dir=str(tmp_path / "hf"), **options)


def run(capsys, *arguments):
    code, done, err = command(capsys, *arguments, "--json")
    assert code == 0, err
    return done


def test_webdataset_gets_splits_and_fields(scenes, tmp_path, capsys):
    done = run(capsys, "export", scenes / "store", tmp_path, "--shard-size", 5)
    assert done["fields"] == {"json": ["field.json"], "mask.png": ["mask.png"], "txt": ["txt"]}
    assert (done["extension"], done["shards"]) == ("jpg;webp", 3)
    rows = list(webdataset.WebDataset(done["url"], shardshuffle=False))
    for number, (row, sample) in enumerate(zip(rows, qmfdist.open(scenes / "store"), strict=True)):
        assert row["jpg" if sample.exact else "webp"] == sample.encoded
        assert np.array_equal(Image.open(io.BytesIO(row["mask.png"])), mask(number))
        assert json.loads(row["field.json"]) == sample.fields["json"]
        assert row.get("txt", b"").decode() == sample.fields.get("txt", "")
        assert (json.loads(row["json"])["name"], int(row["cls"])) == (sample.name, sample.label)
    assert len(list(webdataset.WebDataset(done["splits"]["val"]["url"], shardshuffle=False))) == 4
    assert (tmp_path / "attachments/LICENSE").read_bytes() == b"Free.\r\n"
    again = Source.parse(tmp_path).scan()
    assert (again.splits, again.label_counts) == ({"train": 8, "val": 4}, {0: 6, 1: 6})


def test_hugging_face_gets_splits_and_features(scenes, tmp_path, capsys, load_dataset):
    done = run(capsys, "export", scenes / "store", tmp_path / "out", "--format", "parquet", "--shard-size", 5)
    assert (tmp_path / "out/data/train-00001-of-00002.parquet").exists()
    loaded, store = load_dataset(done["url"]), qmfdist.open(scenes / "store")
    assert loaded.num_rows == store.splits and loaded["val"].features["label"].names == ["cat", "dog"]
    for number, (row, sample) in enumerate(zip([*loaded["train"], *loaded["val"]], store, strict=True)):
        assert np.array_equal(row["image"], sample.image) and np.array_equal(row["mask.png"], mask(number))
        assert (row["label"], row["txt"]) == (sample.label, sample.fields.get("txt"))
        assert row["json"] == sample.fields["json"]

    make_store(tmp_path / "out", tmp_path / "again")
    again = qmfdist.open(tmp_path / "again")
    assert (again.splits, again.classes, again.field_names) == (
        store.splits,
        store.classes,
        store.field_names,
    )
    for one, other in zip(again, store, strict=True):
        np.testing.assert_equal((one.label, dict(one.fields)), (other.label, dict(other.fields)))


def test_an_export_replaces_only_an_earlier_one(scenes, tmp_path, capsys):
    write(tmp_path, {"attachments/mine.txt": b"mine", "data/mine.parquet": b"mine"})
    run(capsys, "export", scenes / "store", tmp_path)
    again = "export", scenes / "store", tmp_path, "--to", "parquet", "--split", "val"
    assert command(capsys, *again)[0] == 1
    assert run(capsys, *again, "--overwrite")["images"] == 4
    assert set(contents(tmp_path)) == {
        *("attachments/mine.txt", "attachments/LICENSE", "export.json"),
        *("data/mine.parquet", "data/val-00000-of-00001.parquet"),
    }
    code, _, err = command(capsys, "export", scenes / "store", tmp_path, "--split", "test")
    assert code == 2 and "train, val" in err


cells = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text("a\udcffé")
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=4,
)


@given(st.lists(cells, min_size=1, max_size=3))
def test_a_parquet_column_changes_no_value(given_cells):
    values, column, file = list(map(Value.of, given_cells)), Column(), io.BytesIO()
    for value in values:
        column.learn(value)
    pq.write_table(pa.table({"x": pa.array(map(column.cell, values), column.type)}), file)
    read = pq.read_table(file)["x"].to_pylist()
    if column.shape == MIXED:
        read = [Value("json+bytes", text.encode()).read() for text in read]
    assert read == given_cells


def test_extract_copies_untouched_files(scenes, tmp_path, capsys):
    done = run(capsys, "extract", scenes / "store", tmp_path, "--split", "val")
    source = contents(scenes / "in")
    assert contents(tmp_path) == {n: source[n] for n in source if n.startswith("val") and n.endswith(".jpg")}
    assert any("--as-source" in note for note in done["notes"])


def assert_whole(source, out):
    """The same files: images of the same format and size, and all else byte for byte."""
    before, after = contents(source), contents(out)
    assert before.keys() == after.keys()
    for name, data in before.items():
        if is_image(name) and "mask" not in name:
            was, now = Image.open(io.BytesIO(data)), Image.open(io.BytesIO(after[name]))
            assert (was.format, was.size) == (now.format, now.size), name
        else:
            assert data == after[name], name


def test_as_source_gives_the_source_back(scenes, tmp_path, capsys):
    for _ in range(2):
        done = run(capsys, "extract", scenes / "store", tmp_path, "--as-source")
        assert (done["images"], done["files"], done["notes"]) == (12, 48, [])
    assert_whole(scenes / "in", tmp_path)
    assert contents(tmp_path / "val") == contents(scenes / "in/val")
    (tmp_path / "LICENSE").write_text("mine")
    code, _, err = command(capsys, "extract", scenes / "store", tmp_path, "--as-source")
    assert code == 1 and "--overwrite" in err and (tmp_path / "LICENSE").read_text() == "mine"


def test_as_source_gives_label_files_back(tmp_path, capsys):
    members = {"a.png": png(0), "a.cls": b"1", "b.png": png(1), "b.cls": b"0\n"}
    write(tmp_path / "in", {"shard-000.tar": tar(members)})
    make_store(tmp_path / "in", tmp_path / "store")
    run(capsys, "extract", tmp_path / "store", tmp_path / "out", "--as-source")
    written = contents(tmp_path / "out/shard-000")
    assert written.keys() == members.keys() and (written["a.cls"], written["b.cls"]) == (b"1", b"0\n")


def test_rows_of_parquet_come_back_as_an_image_folder(scenes, tmp_path, capsys, load_dataset):
    run(capsys, "export", scenes / "store", tmp_path / "rows", "--to", "parquet", "--shard-size", 5)
    make_store(tmp_path / "rows", tmp_path / "store")
    done = run(capsys, "extract", tmp_path / "store", tmp_path / "out", "--as-source")
    assert "imagefolder" in done["notes"][0]
    loaded = load_dataset("imagefolder", data_dir=str(tmp_path / "out"))
    rows = sorted((*loaded["train"], *loaded["validation"]), key=lambda row: row["json"]["boxes"])
    for number, (row, sample) in enumerate(zip(rows, qmfdist.open(scenes / "store"), strict=True)):
        assert (row["label"], row["txt"]) == (("cat", "dog")[sample.label], sample.fields.get("txt"))
        assert np.array_equal(row["mask.png"], mask(number))


def test_labels_from_outside_come_back(tmp_path, capsys, load_dataset):
    write(tmp_path, {"in/a.png": png(0), "in/b.png": png(1), "labels.csv": b"file,label\na.png,x\nb.png,y\n"})
    make_store(tmp_path / "in", tmp_path / "store", labels=tmp_path / "labels.csv")
    run(capsys, "extract", tmp_path / "store", tmp_path / "out", "--as-source")
    assert list(load_dataset("imagefolder", data_dir=str(tmp_path / "out"))["train"]["label"]) == ["x", "y"]


@pytest.mark.parametrize("suffix", sorted(IMAGE_SUFFIXES))
def test_every_format_that_is_read_is_written(suffix):
    data = saved_as(Image.fromarray(photo(0)), f"a{suffix}")
    assert load_image(data).shape == (40, 48, 3)
    assert format_of(data) in (format_named(f"a{suffix}"), None, "ppm" if suffix == ".pnm" else None)


pieces = st.sampled_from(["a", "../", "/", "./", "~1", "\0", "é" * 150, "\udcff"])
names = st.lists(pieces, max_size=3).map(lambda parts: "".join(parts) + ".txt")


@given(st.lists(st.tuples(names, st.sampled_from([b"1", b"2"])), max_size=12))
def test_no_file_leaves_the_folder_or_replaces_another(scenes, tmp_path_factory, files):
    top = tmp_path_factory.mktemp("names")
    folder = Folder(top / "a/b/c/out", qmfdist.open(scenes / "store"), overwrite=True)
    paths = [folder.add(name, data) for name, data in files]
    assert [(folder.root / path).read_bytes() for path in paths] == [data for _, data in files]
    assert len(contents(top)) == len(contents(folder.root)) == folder.files


@pytest.mark.parametrize("name", ["coco", "grocery", "open-photos"])
def test_a_public_dataset_comes_back_whole(shared, tmp_path, capsys, name):
    out = tmp_path / "out"
    make_store(shared / name, tmp_path / "store")
    assert run(capsys, "extract", tmp_path / "store", out, "--as-source")["notes"] == []
    assert_whole(shared / name, out)
    if name == "coco":
        coco, store = COCO(out / "annotations/instances_val2017.json"), qmfdist.open(tmp_path / "store")
        assert len(coco.imgs) == len(store) == 80
        for number, facts in coco.imgs.items():
            image = Image.open(out / "val2017" / facts["file_name"])
            regions = coco.loadAnns(coco.getAnnIds(number))
            assert len(regions) == len(store[f"val2017/{facts['file_name']}"].fields.get("annotations", ()))
            assert all(coco.annToMask(region).shape == image.size[::-1] for region in regions)


@pytest.mark.parametrize("to", ["webdataset", "parquet"])
def test_an_export_is_compressed_back(to, tmp_path, capsys):
    names = [f"{split}/{name}/{name}{n}.jpg" for split in "ab" for name in ("ant", "bee") for n in (1, 2)]
    rows = [f"{name},view {n}" for n, name in enumerate(names)]
    source = dataset(tmp_path / "in", names, {"metadata.csv": ["file_name,caption", *rows]})
    make_store(source, tmp_path / "store")
    run(capsys, "export", tmp_path / "store", tmp_path / "out", "--to", to)
    pictures = [f"attachments/figures/{n}.jpg" for n in range(20)]
    store, plan = qmfdist.open(tmp_path / "store"), Plan(dataset(tmp_path / "out", pictures))

    assert (plan.classes, plan.labels) == (["ant", "bee"], store.labels.tolist())
    assert plan.splits == ["a"] * 4 + ["b"] * 4
    assert set(plan.kinds) == ({"caption"} if to == "parquet" else {"caption.txt", "json"})
    assert set(plan.attachments) == {"attachments/metadata.csv", "export.json", *pictures}
    assert Plan(tmp_path / "out", exclude=["*.csv"]).left_out == {"attachments/metadata.csv": "--exclude"}


@pytest.mark.parametrize("to", ["webdataset", "parquet"])
def test_an_export_gains_no_splits_labels_or_samples(to, tmp_path, capsys):
    source = dataset(tmp_path / "in", [f"{folder}/p{n}.jpg" for folder in ("sharp", "dim") for n in range(3)])
    make_store(source, tmp_path / "store", field={"input": "dim/*.jpg"})
    run(capsys, "export", tmp_path / "store", tmp_path / "out", "--to", to)
    plan = Plan(tmp_path / "out")
    assert plan.unlabelled and plan.splits == [None] * 3
    field = "input" if to == "parquet" else "input.jpg"
    assert [fields[field] for fields in plan.fields] == [
        path.read_bytes() for path in sorted(source.glob("dim/*"))
    ]


def test_an_export_names_only_its_own_classes(tmp_path, capsys):
    make_store(dataset(tmp_path / "in", ["ant/1.jpg", "bee/2.jpg"]), tmp_path / "store")
    run(capsys, "export", tmp_path / "store", out := tmp_path / "out")
    assert Plan(out).named == ["ant", "bee"]
    assert Plan(out, label_map=dataset(tmp_path, {"map.txt": ["x", "y"]}) / "map.txt").named == ["x", "y"]

    write(out, {"more-000000.tar": tar(filled({"a.jpg": None, "a.cls": "1"}))})
    plan = Plan(out)
    assert plan.classes == ["0", "1"] and "class names in export.json were not used" in plan.notes


@pytest.mark.parametrize("record", ["", "[1]", '{"classes": ["x", "y"]}'])
def test_the_export_json_of_another_tool_is_an_attachment(record, tmp_path):
    plan = Plan(dataset(tmp_path, ["attachments/1.jpg", "bee/2.jpg"], {"export.json": record}))
    assert (plan.named, plan.attachments) == (["attachments", "bee"], ["export.json"])
