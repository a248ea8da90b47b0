"""Splits, fields and attachments through the job and the store."""

import datetime
import io
import json
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from archives import saved
from PIL import Image
from plans import WNIDS, dataset, image_cells, mask, mask_values, parquet, picture
from stores import command, contents, flip, make_store, photo

import qmfdist
from qmfdist.store.files import Files

pytestmark = pytest.mark.slow
NAMES = [f"{split}/{kind}/{n}" for split in ("train", "val") for kind in ("ant", "bee") for n in range(3)]


def write_source(folder, names=NAMES):
    for name in names:
        number = int(name[-1])
        files = {f"{name}.jpg": None, f"{name}.txt": f"é {name}\r\n", f"{name}_mask.png": mask(number)}
        dataset(folder, files | ({f"{name}.json": {"box": [1, 2, 3, number]}} if number else {}))
    return dataset(folder, {"README.md": "# Ants and bees\n", ".env": "KEY=1"})


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    return write_source(tmp_path_factory.mktemp("source"))


@pytest.fixture(scope="module")
def store(src, tmp_path_factory):
    make_store(src, path := tmp_path_factory.mktemp("store") / "out", shard_size=4)
    return path


@pytest.fixture
def copy(store, tmp_path):
    return shutil.copytree(store, tmp_path / "copy")


def check(store, names=NAMES):
    ds = qmfdist.open(store)
    assert [sample.name for sample in ds] == [f"{name}.jpg" for name in names]
    for sample, name in zip(ds, names, strict=True):
        split, kind, number = name.split("/")
        fields = dict(sample.fields)
        assert (sample.split, ds.classes[sample.label], sample.placement) == (split, kind, None)
        assert np.array_equal(fields.pop("mask.png"), mask_values(int(number)))
        assert fields == {"txt": f"é {name}\r\n"} | (
            {"json": {"box": [1, 2, 3, int(number)]}} if int(number) else {}
        )
    assert ds.attachments["README.md"] == b"# Ants and bees\n"


def test_a_store_holds_its_source(store):
    check(store)
    assert pickle.loads(pickle.dumps(qmfdist.open(store)[1])).fields["json"] == {"box": [1, 2, 3, 1]}


def test_a_split_is_a_dataset_of_its_own(store):
    whole, val = qmfdist.open(store), qmfdist.open(store, split="val")
    assert whole.splits == val.splits == {"train": 6, "val": 6} and val.classes == whole.classes
    assert list(val) == [val[n] for n in range(6)] == list(whole)[6:] and val[-1] == whole[11]
    assert val.labels.tolist() == [0, 0, 0, 1, 1, 1] and val.index("val/bee/0.jpg") == 3
    assert "train/ant/0.jpg" not in val and val.fingerprint != whole.fingerprint
    assert np.array_equal(val.decode_batch([1])[0], whole[7].image)
    with pytest.raises(qmfdist.UsageError, match="no split 'test'; its splits are train, val"):
        qmfdist.open(store, split="test")


def test_only_the_field_that_is_asked_for_is_fetched(store, monkeypatch):
    fetched, read = [], Files.read
    monkeypatch.setattr(
        Files, "read", lambda self, key, *span: fetched.append((key, *span)) or read(self, key, *span)
    )
    samples = list(ds := qmfdist.open(store))
    assert ds[5].image.shape == (24, 40, 3) and "txt" in samples[5].fields
    assert not [key for key, *_ in fetched if key.startswith(("fields", "attachments"))]
    fetched.clear()
    assert samples[5].fields["txt"]
    [(key, start, end)] = [each for each in fetched if each[0].startswith("fields")]
    assert key == "fields/1/c.0" and end - start < 150 < (store / key).stat().st_size / 3


def test_plain_zarr_opens_it(store):
    group = zarr.open_group(store, mode="r")
    assert [group.attrs["qmfdist"]["splits"][n] for n in group["split"][:]] == ["train"] * 6 + ["val"] * 6
    for array in ("fields/2", "attachments/0"):
        assert group[array][:].tobytes() == (store / array / "c.0").read_bytes()


def test_the_plan_is_shown_by_a_dry_run_by_the_job_and_by_info(src, store, tmp_path, capsys):
    runs = [("compress", src, tmp_path / "out", "--codec", "jpeg", *more) for more in (["--dry-run"], [])]
    for run in [*runs, ("info", store)]:
        code, facts, _ = command(capsys, *run, "--json")
        assert (code, facts["class_names"], facts["splits"]) == (0, ["ant", "bee"], {"train": 6, "val": 6})
        assert {name: each["images"] for name, each in facts["fields"].items()} == {
            "json": 8,
            "mask.png": 12,
            "txt": 12,
        }
        assert [each["name"] for each in facts["left_out"]] == [".env"] and facts["attachments"] == 1
        text = command(capsys, *run)[1]
        assert all(
            words in text for words in ("train 6, val 6", "2: ant, bee", "from folders", "txt (12", ".env")
        )


@pytest.mark.parametrize(
    "file", ["fields/1/c.0", "attachments/0/c.0", "split/c.0", "fields/0/zarr.json", "fields/zarr.json"]
)
@pytest.mark.parametrize("harm", [os.unlink, lambda path: flip(path, 12)], ids=["lost", "flipped"])
def test_damage_is_found_and_repaired(src, store, copy, capsys, file, harm):
    harm(copy / file)
    code, found, _ = command(capsys, "verify", copy, "--json")
    assert code == 1 and [problem["file"] for problem in found["problems"]] == [file]
    if file.endswith("/c.0"):
        with pytest.raises(qmfdist.QmfdistError, match="--repair"):
            check(copy) or qmfdist.open(copy, split="val")
    make_store(src, copy, repair=True)
    assert contents(copy) == contents(store)


def test_a_repair_refuses_other_captions(src, copy, tmp_path):
    other = dataset(shutil.copytree(src, tmp_path / "other"), {"train/ant/0.txt": "a wasp"})
    os.unlink(copy / "fields/0/c.0")
    with pytest.raises(qmfdist.QmfdistError, match="no longer gives"):
        make_store(other, copy, repair=True)


def test_a_stopped_job_resumes_to_the_same_bytes(src, store, tmp_path):
    def stop(stage, done, *_):
        if stage == "compressing" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make_store(src, out := tmp_path / "out", shard_size=4, progress=stop)
    flip(out / "fields/0/c.0", 3)
    assert make_store(src, out, shard_size=4).shards_written >= 1
    assert contents(out) == contents(store)


def test_an_append_brings_new_splits_fields_and_files(tmp_path):
    make_store(src := write_source(tmp_path / "in"), out := tmp_path / "out", exclude="*.log")
    write_source(src, ["test/cow/1"])
    for name in ("LICENSE", "NOTICE"):  # the second comes with no image
        dataset(src, {name: name, "a.log": name})
        assert make_store(src, out, append=True).changed == 0
        check(out, [*NAMES, "test/cow/1"])
    assert set(qmfdist.open(out).attachments) == {"README.md", "LICENSE", "NOTICE"}
    assert len(qmfdist.open(out, split="test")) == 1
    dataset(src, {"val/ant/0.txt": "another caption"})
    assert make_store(src, out, append=True).changed == 1
    with pytest.raises(qmfdist.QmfdistError, match="has changed"):
        make_store(src, out, exclude="*.log")


def test_overwriting_leaves_no_field_behind(src, copy, tmp_path):
    for path in (copy, tmp_path / "fresh"):
        make_store(src / "val/ant", path, no_fields=True, overwrite=True)
    assert contents(copy) == contents(tmp_path / "fresh") and not qmfdist.open(copy)[0].fields


def test_a_store_and_a_log_inside_the_source_do_not_change_it(tmp_path):
    make_store(src := write_source(tmp_path), src / "out.zarr")
    dataset(src, {"job.log": "done"})
    assert make_store(src, src / "out.zarr").shards_written == 0


def test_on_s3(src, bucket):
    url = bucket.upload(src, "in")
    make_store(url, f"{bucket.url}/out", storage_options=bucket.options)
    ds = qmfdist.open(f"{bucket.url}/out", bucket.options, split="val")
    assert ds[0].fields["txt"] == "é val/ant/0\r\n" and list(ds.attachments) == ["README.md"]


def test_masks_follow_their_images_and_coordinates_are_warned_of(tmp_path):
    regions = np.kron(np.arange(6, dtype=np.uint8).reshape(2, 3), np.ones((32, 32), np.uint8))
    (exif := Image.Exif())[274] = 6
    image = saved(Image.fromarray(regions * 50).convert("RGB"), "JPEG", quality=95, exif=exif)
    files = {
        "images/a.jpg": image,
        "masks/a.png": saved(Image.fromarray(regions), "PNG"),
        "labels/a.txt": "0 .5 .5 .2 .2",
    }
    summary = make_store(dataset(tmp_path / "in", files), tmp_path / "out", resize=40, crop=36, quality=95)
    sample = qmfdist.open(tmp_path / "out")[0]
    assert sample.fields["masks"].shape == (36, 36) and sample.fields["labels"] == "0 .5 .5 .2 .2"
    assert np.mean(np.rint(sample.image[..., 0] / 50) == sample.fields["masks"]) > 0.9
    [(x, y)] = sample.placement.points([(48, 16)]).astype(int)
    assert sample.fields["masks"][y, x] == regions[16, 48]
    assert any(note.startswith("warning") and "coordinates" in note for note in summary.notes)


def test_cells_and_files_keep_their_types(tmp_path):
    row = {
        "n": 3,
        "x": float("inf"),
        "ok": True,
        "raw": b"\0",
        "nested": {"a": [b"\xff"]},
        "day": datetime.date(2020, 1, 2),
    }
    dataset(
        tmp_path / "rows",
        {"a.parquet": parquet({"image": image_cells(1)} | {k: [v] for k, v in row.items()})},
    )
    np.save(array := io.BytesIO(), np.arange(3.0))
    files = {
        "a.npy": array.getvalue(),
        "a.json": "{not json",
        "a.txt": "café".encode("cp1252"),
        "a.cap": "é".encode("utf-16"),
    }
    dataset(tmp_path / "files", ["a.jpg"], files)
    for name in ("rows", "files"):
        make_store(tmp_path / name, tmp_path / f"{name}.zarr", resize=16)
    assert dict(qmfdist.open(tmp_path / "rows.zarr")[0].fields) == row | {"day": "2020-01-02"}
    fields = dict(qmfdist.open(tmp_path / "files.zarr")[0].fields)
    assert fields.pop("npy").tolist() == [0, 1, 2] and fields == {
        "json": "{not json",
        "txt": "café",
        "cap": "é",
    }


def test_images_can_be_kept_untouched(src, tmp_path):
    cmyk = saved(Image.fromarray(photo(1)).convert("CMYK"), "TIFF")
    source = dataset(shutil.copytree(src, tmp_path / "in"), {"val/ant/print.tif": cmyk})
    summary = make_store(source, tmp_path / "out", keep_exact="val", resize=12)
    ds = qmfdist.open(tmp_path / "out")
    assert summary.remarks["exact"] == 7 and ds[0].image.shape == (12, 20, 3) and not ds[0].exact
    for sample in ds.of_split("val"):
        assert sample.exact and sample.encoded == (source / sample.name).read_bytes()
        assert np.array_equal(sample.image, Image.open(source / sample.name).convert("RGB"))
        assert np.array_equal(ds.decode(sample.encoded), sample.image)
    with pytest.raises(qmfdist.UsageError, match="tset matches no image"):
        make_store(source, tmp_path / "other", keep_exact="tset")


def test_the_default_codec_never_makes_a_plain_image_larger(tmp_path):
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 2, (64, 64), np.uint8) * 255)
    files = {"a.png": saved(noise.convert("1"), "PNG"), "b.png": picture(1, "PNG", (64, 64))}
    make_store(dataset(tmp_path / "in", files), tmp_path / "out", codec="qmf")
    small, large = qmfdist.open(tmp_path / "out")
    assert small.encoded == files["a.png"] and len(large.encoded) < len(files["b.png"])
    assert np.array_equal(qmfdist.decode(small.encoded)[..., 0], noise) and not large.exact


def test_deep_images_get_one_scale_that_an_append_keeps(tmp_path):
    ramp = np.linspace(0, 1, 1024).reshape(32, 32)

    def deep(top):
        return saved(Image.fromarray((ramp * top).astype(np.uint16)), "PNG")

    src = dataset(tmp_path / "in", {"a.png": deep(4095), "b.png": deep(2047)})
    first = make_store(src, out := tmp_path / "out", quality=95)
    summary = make_store(dataset(src, {"c.png": deep(9000)}), out, append=True)
    assert (
        summary.range == first.range
        and summary.remarks["clipped"] >= 1
        and "--range" in " ".join(summary.notes)
    )
    assert [round(sample.image.max() / 128) for sample in qmfdist.open(out)] == [2, 1, 2]


def test_a_large_label_has_a_class(tmp_path):
    dataset(tmp_path, ["in/a.jpg"], {"l.csv": ["a.jpg,900000"]})
    make_store(tmp_path / "in", tmp_path / "out", labels=tmp_path / "l.csv")
    ds = qmfdist.open(tmp_path / "out")
    assert ds.classes[ds[0].label] == "900000" and (tmp_path / "out/zarr.json").stat().st_size < 2000


def test_a_subset_of_wnids_is_explained(tmp_path):
    summary = make_store(dataset(tmp_path / "in", [f"{wnid}/a.JPEG" for wnid in WNIDS]), tmp_path / "out")
    assert len(summary.class_names) == 1000 and "--label-map" in summary.notes[0]


def test_a_store_with_no_fields_adds_only_the_records_copy_to_format_1(tmp_path):
    golden = Path(__file__).parents[2] / "golden"
    old = qmfdist.open(golden / "store-v1-paper.zarr").record
    new = replace(old, format=2, parts=[replace(part, plan={"labels": "folders"}) for part in old.parts])
    assert len(new.to_bytes()) <= len(old.to_bytes())
    make_store(dataset(tmp_path / "in", ["ant/1.jpg", "bee/1.jpg"]), tmp_path / "out")
    assert qmfdist.open(tmp_path / "out").record.parts[0].plan == {"labels": "folders"}
    assert set(os.listdir(tmp_path / "out")) == {*os.listdir(golden / "store-v1-paper.zarr"), "record"}
    assert json.loads((tmp_path / "out/zarr.json").read_text())["attributes"]["qmfdist"]["format"] == 2
