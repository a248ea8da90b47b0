import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from stores import command, contents, flip, make_store, photo, samples, shard_stamps, write_photos

import qmfdist
from qmfdist import QmfdistError, UsageError
from qmfdist.jobs.compress import calibrate
from qmfdist.jobs.compress.shards import default_shard_size
from qmfdist.jobs.originals import find_originals
from qmfdist.sources import Source, SourceChanged

pytestmark = pytest.mark.slow


@pytest.fixture
def src(tmp_path):
    return write_photos(tmp_path / "in", 12)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def test_a_script_with_no_guard_gives_the_same_store_on_one_worker(src, out, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, qmfdist\nprint('start')\n"
        "done = qmfdist.compress('in', 'one.zarr', codec='jpeg', bpp=6, resize=32, crop=24, workers=1)\n"
        "print(done.images)\n"
        "assert 'torch' not in sys.modules"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("start\n12\n", "")
    make_store(src, out, bpp=6, resize=32, crop=24)
    assert contents(out) == contents(tmp_path / "one.zarr")
    assert qmfdist.open(out)[0].image.shape == (24, 24, 3)


def test_a_small_dataset_has_shards_for_many_workers():
    for images in (1, 2, 15, 16, 100, 500, 10_000, 10**9):
        assert images / default_shard_size(images) >= min(images, 16)
    assert default_shard_size(10**9) == 4096


@pytest.mark.parametrize("codec", qmfdist.codecs.CODEC_NAMES)
def test_any_codec_fills_a_store(src, out, codec):
    make_store(src, out, codec=codec, quality=40)
    assert qmfdist.open(out)["dog/0001.png"].encoded == qmfdist.encode(photo(1), codec, quality=40)


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("many"), 200, height=48, width=64)


@pytest.mark.parametrize(("codec", "bpp"), [("jpeg", 2.0), ("svd", 2.5), ("qmf-paper", 1.1), ("qmf", 0.8)])
def test_the_rate_is_within_3_percent(many, out, codec, bpp):
    summary = make_store(many, out, codec=codec, bpp=bpp)
    reached = 8 * sum(len(data) for *_, data in samples(out)) / (200 * 48 * 64)
    assert summary.bpp == pytest.approx(reached) and reached == pytest.approx(bpp, rel=0.03)


def test_the_rate_is_met_from_a_part_of_the_images(tmp_path, out, monkeypatch):
    seen, measure = [], calibrate.measure
    monkeypatch.setattr(calibrate, "measure", lambda *given: seen.append(len(given[-1])) or measure(*given))
    assert make_store(write_photos(tmp_path / "in", 1500), out, bpp=3).bpp == pytest.approx(3, rel=0.03)
    assert 96 < max(seen) < 1200


def test_a_rate_out_of_range_is_told(src, out, capsys):
    code, summary, err = command(capsys, "compress", src, out, "--codec", "jpeg", "--bpp", 0.01, "--json")
    assert code == 0 and f"its lowest quality gives {summary['bpp']:.3g} bpp" in err


def test_exit_codes_and_summaries(src, out, capsys):
    flags = ["--codec", "jpeg", "--shard-size", 4]
    code, summary, err = command(capsys, "compress", src, out, *flags, "--json")
    assert (code, summary["images"], summary["skipped"], summary["classes"]) == (0, 12, 0, 3)
    assert summary["bytes_in"] == sum(map(len, contents(src).values()))
    assert "12 of 12 images" in err and "images/s" in err and "\x1b" not in err

    (src / "cat/[b]\x1b.jpg").write_bytes(b"")
    for _ in range(2):
        code, text, _ = command(capsys, "compress", src, out.parent / "b", *flags)
        assert code == 3 and "skipped    1" in text
    code, facts, _ = command(capsys, "info", out.parent / "b", "--json")
    assert (code, facts["images"], facts["skipped"], facts["bpp"]) == (0, 12, 1, summary["bpp"])
    assert [skip["name"] for skip in facts["skipped_images"] if skip["cause"]] == ["cat/[b]\x1b.jpg"]
    assert "cat/[b]\\x1b.jpg: " in command(capsys, "info", out.parent / "b")[1]

    assert command(capsys, "compress", src / "absent", out.parent / "c", *flags)[0] == 1
    for wrong in (["--quality", 101], ["--quality", 5, "--bpp", 1], ["--fit"], ["--append", "--overwrite"]):
        assert command(capsys, "compress", src, out.parent / "c", *flags, *wrong)[0] == 2
    assert not (out.parent / "c").exists()


def test_labels_are_counted(src, out, tmp_path):
    (tmp_path / "labels.csv").write_text("name,label\ncat/0000.png,4\ndog/0001.png,2\nghost.png,1\n")
    summary = make_store(src, out, labels=tmp_path / "labels.csv")
    assert (summary.unlabelled, summary.unused_labels) == (10, 1)
    assert [sample.label for sample in qmfdist.open(out)][:2] == [4, None]


def test_a_rerun_changes_nothing_and_other_settings_are_refused(src, out):
    make_store(src, out, quality=50)
    before, stamps = contents(out), shard_stamps(out)
    assert make_store(src, out, quality=50).shards_written == 0
    with pytest.raises(UsageError, match="quality is 50 there and 60 here"):
        make_store(src, out, quality=60)
    with pytest.raises(UsageError, match="crop is not set there and 8 here"):
        make_store(src, out, crop=8, append=True)
    assert (contents(out), shard_stamps(out)) == (before, stamps)


def test_overwrite_deletes_only_what_is_ours(src, out, tmp_path):
    make_store(src, out, quality=50, shard_size=1)
    mine = {"notes.txt": b"1", "shards/11/mine.txt": b"2"}
    for name, data in mine.items():
        (out / name).write_bytes(data)
    with pytest.raises(QmfdistError):
        make_store(tmp_path / "absent", out, overwrite=True)
    assert len(samples(out)) == 12
    make_store(src, out, shard_size=5, overwrite=True)
    make_store(src, tmp_path / "fresh", shard_size=5)
    assert contents(out) == contents(tmp_path / "fresh") | mine

    (tmp_path / "other").mkdir()
    (tmp_path / "other/zarr.json").write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    for target in (src, tmp_path / "other", src / "cat/0000.png"):
        before = contents(tmp_path)
        with pytest.raises(QmfdistError, match="not a qmfdist store"):
            make_store(src, target, overwrite=True)
        assert contents(tmp_path) == before


def test_dry_run_projects_and_writes_nothing(many, out, capsys):
    code, projected, _ = command(capsys, "compress", many, out, "--codec", "jpeg", "--dry-run", "--json")
    assert code == 0 and not out.exists()
    real = make_store(many, out)
    assert (projected["images"], projected["classes"], projected["shards"]) == (200, 3, real.shards)
    assert projected["bytes_out"] == pytest.approx(real.bytes_out, rel=0.1) and projected["seconds"] > 0


def test_max_errors_stops_and_the_store_does_not_open(src, out):
    for number in range(3):
        (src / f"eel/bad{number}.jpg").write_bytes(b"junk")
    with pytest.raises(QmfdistError, match=r"--max-errors 2.*eel/bad2\.jpg"):
        make_store(src, out, max_errors=2)
    with pytest.raises(QmfdistError, match="unfinished"):
        qmfdist.open(out)
    summary = make_store(src, out, max_errors=3)
    assert (summary.images, summary.skipped) == (12, 3) and summary.shards_written < 4


def test_a_source_with_no_readable_image_fails(tmp_path, out):
    (tmp_path / "a.jpg").write_bytes(b"junk")
    with pytest.raises(QmfdistError, match=r"can be read.*a\.jpg"):
        make_store(tmp_path / "a.jpg", out)


def test_append_keeps_indices_and_labels(src, out):
    (src / "dog/fixed.png").write_bytes(b"junk")
    (src / "dog/hopeless.png").write_bytes(b"junk")
    make_store(src, out, quality=30, shard_size=5)
    old, stamps, reader = samples(out), shard_stamps(out), qmfdist.open(out)
    write_photos(src, 4, classes=("ant", "dog"), first=20)
    Image.fromarray(photo(99)).save(src / "dog/fixed.png")
    with pytest.raises(SourceChanged, match=r"5 new \(ant/0020.png.*--append"):
        make_store(src, out, quality=30, shard_size=5)

    assert make_store(src, out, append=True, dry_run=True).images == 5
    summary = make_store(src, out, codec=None, append=True)
    assert (summary.images, summary.added, summary.skipped) == (17, 5, 1)
    ds = qmfdist.open(out)
    assert samples(out)[:12] == old and stamps.items() <= shard_stamps(out).items()
    assert ds.classes == ["cat", "dog", "eel", "ant"] and ds["ant/0022.png"].label == 3
    assert ds["dog/fixed.png"].encoded == qmfdist.encode(photo(99), "jpeg", quality=30)
    assert [skip.name for skip in ds.skipped()] == ["dog/hopeless.png"]
    assert len(reader.labels) == 12 and reader[11].name == old[11][0]
    assert (
        make_store(src, out, append=True).added == make_store(src, out, quality=30, shard_size=5).added == 0
    )


def test_append_and_repair_remember_the_label_file(src, out, tmp_path):
    (tmp_path / "labels.csv").write_text("0000.png,yes\n0001.png,no\n0021.png,yes\n")
    make_store(src, out, labels=tmp_path / "labels.csv")
    write_photos(src, 1, first=21)
    make_store(src, out, append=True)
    ds, whole = qmfdist.open(out), contents(out)
    assert (ds.classes, ds["cat/0021.png"].label) == (["no", "yes"], 1)

    shutil.rmtree(out / "shards/0")
    make_store(shutil.copytree(src, tmp_path / "copy"), out, repair=True)
    assert contents(out) == whole
    with pytest.warns(UserWarning, match="labels.csv, but with no --labels"):
        make_store(write_photos(tmp_path / "other", 2, first=40), out, append=True)


def test_numpy_numbers_are_options_too(src, out):
    make_store(src, out, resize=np.int64(20), shard_size=np.int32(6), quality=np.float32(50))
    assert make_store(src, out, resize=20, shard_size=6, quality=50).shards == 2


def test_a_changed_file_is_named_and_its_sample_kept(src, out, capsys):
    make_store(src, out)
    before = contents(out)
    Image.fromarray(photo(50)).save(src / "eel/0002.png")
    with pytest.raises(SourceChanged, match=r"1 changed \(eel/0002.png\)"):
        make_store(src, out)
    code, _, err = command(capsys, "compress", src, out, "--append")
    assert code == 3 and "eel/0002.png" in err and contents(out) == before


def test_append_finishes_a_job_whose_source_has_changed(src, out):
    for name in ("cat/bad.jpg", "eel/bad.jpg"):  # the second is in the last of four shards
        (src / name).write_bytes(b"junk")
    with pytest.raises(QmfdistError, match="max-errors"):
        make_store(src, out, shard_size=4, max_errors=1)
    (out / "shards/2/c.0").unlink()
    stamps = {number: shard_stamps(out)[number] for number in (0, 1)}
    write_photos(src, 1, classes=("ant",), first=30)
    (src / "eel/worse.jpg").write_bytes(b"junk")
    with pytest.raises(SourceChanged):
        make_store(src, out, shard_size=4)
    with pytest.raises(QmfdistError, match="max-errors"):
        make_store(src, out, append=True, max_errors=0)
    make_store(src, out, append=True)
    assert stamps.items() <= shard_stamps(out).items()
    assert sorted(name for name, *_ in samples(out)) == sorted(n for n in contents(src) if n.endswith("png"))


def test_originals_are_found_across_appends(src, out, tmp_path):
    make_store(src, out)
    other = write_photos(tmp_path / "other", 2, first=40)
    make_store(other, out, append=True)
    (src / "cat/0000.png").unlink()
    ds = qmfdist.open(out)
    found = [item and item.url for _, item in find_originals(ds, [0, 1, 13])]
    assert found == [None, str(src / ds.name(1)), str(other / ds.name(13))]
    moved = Source.parse(shutil.move(src, tmp_path / "moved"))
    assert next(find_originals(ds, [1], moved))[1].url == str(tmp_path / "moved" / ds.name(1))


def test_verify_names_the_damage_and_repair_rebuilds_only_that(src, out, capsys):
    (src / "dog/0002.jpg").write_bytes(b"junk")
    make_store(src, out, bpp=2.5, shard_size=3)
    write_photos(src, 6, first=20)
    make_store(src, out, append=True)
    whole, ds = contents(out), qmfdist.open(out)
    assert command(capsys, "verify", out)[0] == 0

    flip(out / "shards/0/c.0", len(ds.encoded(0)) + 5)
    shutil.rmtree(out / "shards/1")
    os.truncate(out / "shards/6/c.0", 100)
    (out / "label/c.0").unlink()
    (out / "shards/3/zarr.json").unlink()
    code, report, _ = command(capsys, "verify", out, "--json")
    assert (code, report["ok"], report["damaged"]) == (1, False, 6)
    assert [(p["file"], p["indices"], p["names"]) for p in report["problems"]] == [
        ("label/c.0", [], []),
        ("shards/0/c.0", [1], ["cat/0003.png"]),
        ("shards/1/c.0", [3, 4], []),
        ("shards/3/zarr.json", [], []),
        ("shards/6/c.0", [15, 16, 17], []),
    ]
    assert "sample 1: cat/0003.png" in command(capsys, "verify", out)[1]
    with pytest.raises(QmfdistError, match="--repair"):
        make_store(src, out, bpp=2.5, shard_size=3)

    stamps = shard_stamps(out)
    assert command(capsys, "compress", src, out, "--repair", "--json")[1]["shards_written"] == 3
    assert contents(out) == whole
    assert {number for number, stamp in stamps.items() if shard_stamps(out)[number] != stamp} == {0, 6}


def test_repair_without_the_index(src, out):
    make_store(src, out, shard_size=5)
    whole = contents(out)
    for folder in ("shards/1", "shard_index", "name_hash"):
        shutil.rmtree(out / folder)
    make_store(src, out, repair=True)
    assert contents(out) == whole


def test_repair_takes_a_copy_of_the_source_but_not_other_images(src, out, tmp_path):
    make_store(src, out, shard_size=5)
    truth = samples(out)
    (out / "shards/0/c.0").unlink()
    copy = shutil.copytree(src, tmp_path / "copy", copy_function=shutil.copy)
    Image.fromarray(photo(77)).save(src / "cat/0000.png")
    with pytest.raises(SourceChanged, match="no longer gives"):
        make_store(src, out, repair=True)
    (src / "cat/0000.png").unlink()
    with pytest.raises(SourceChanged, match="lacks 1"):
        make_store(src, out, repair=True)
    make_store(copy, out, repair=True)
    assert samples(out) == truth


def test_an_image_that_the_codec_refuses_is_skipped(src, out):
    Image.fromarray(np.zeros((1, 70_000, 3), np.uint8)).save(src / "cat/wide.png")
    assert make_store(src, out).skipped == 1
    assert qmfdist.open(out).skipped()[0].name == "cat/wide.png"


def test_the_documented_example_runs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[3] / "docs/python.md").read_text()
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(write_photos(tmp_path / "photos", 6).parent)
    exec(code, {})
    assert "6 cat/0000.png cat (32, 32, 3)" in capsys.readouterr().out
