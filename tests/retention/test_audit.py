import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data, metrics
from tiny_models import Strongest, as_tensor, export, write_tinted

import qmfdist
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier import DEFAULT_MODEL
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.restoration import load_restorer
from qmfdist.retention.budget import points
from qmfdist_cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture
def journals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "qmfdist" / "audits"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_tinted(tmp_path_factory.mktemp("tints"), 90)


@pytest.fixture(scope="module")
def store(source, tmp_path_factory, client):
    return compressed(source, tmp_path_factory.mktemp("store"), client)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return export(Strongest(), tmp_path_factory.mktemp("model") / "strongest.pt2")


@pytest.fixture
def audit(client):
    def run(store, *arguments, **options):
        chosen = {"model": Strongest(), "preprocess": as_tensor, "client": client} | options
        return qmfdist.audit(store, *arguments, **chosen)

    return run


def compressed(source, folder, client, **options):
    qmfdist.compress(
        source, folder / "store.zarr", client=client, **{"codec": "jpeg", "quality": 8} | options
    )
    return folder / "store.zarr"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_resnet_predicts_what_a_plain_loop_predicts(tmp_path, client):
    photos = {"n02123045": data.chelsea(), "n07920052": data.coffee(), "n04008634": data.rocket()}
    for wnid, pixels in photos.items():
        (tmp_path / "photos" / wnid).mkdir(parents=True)
        Image.fromarray(pixels).save(tmp_path / "photos" / wnid / "a.png", compress_level=0)
    store = compressed(tmp_path / "photos", tmp_path, client, quality=3, resize=256, crop=224)
    result = qmfdist.audit(store, csv=tmp_path / "rows.csv", client=client)

    model, processor = load_pretrained(DEFAULT_MODEL)
    right = []
    for sample, row in zip(qmfdist.open(store), rows_of(tmp_path / "rows.csv"), strict=True):
        photo = Image.open(tmp_path / "photos" / sample.name)
        width = photo.width * 256 // photo.height
        left = round((width - 224) / 2)
        original = photo.resize((width, 256), Image.Resampling.BICUBIC).crop((left, 16, left + 224, 240))
        inputs = processor([original, Image.fromarray(sample.image)], do_resize=False, return_tensors="pt")
        with torch.no_grad():
            before, after = model(**inputs).logits.log_softmax(1)
        assert int(row["predicted_original"]) == before.argmax()
        assert int(row["predicted_decoded"]) == after.argmax()
        divergence = (before.exp() * (before - after)).sum().item()
        assert float(row["kl_divergence"]) == pytest.approx(divergence, abs=1e-3)
        right.append([sample.label in scores.topk(k).indices for scores in (before, after) for k in (1, 5)])
    measured = [result.top1_original, result.top5_original, result.top1_decoded, result.top5_decoded]
    assert measured == pytest.approx(np.mean(right, axis=0))
    assert result.top5_original > 0.5


def test_every_figure_is_that_of_a_plain_loop(audit, store, source, tmp_path):
    result = audit(store, csv=tmp_path / "rows.csv")
    samples = list(qmfdist.open(store))
    labels = np.array([sample.label for sample in samples])
    pairs = [(np.array(Image.open(source / sample.name)), sample.image) for sample in samples]
    before, after = np.array([[image.mean((0, 1))[::-1].argmax() for image in pair] for pair in pairs]).T
    assert result.images == result.labelled == 90
    assert result.top1_original == 1
    assert 0.4 < result.top1_decoded == pytest.approx(np.mean(after == labels)) != 1
    assert result.top1_drop_interval[0] < result.top1_drop < result.top1_drop_interval[1]
    assert result.agreement == pytest.approx(np.mean(before == after))
    assert result.psnr == pytest.approx(np.mean([metrics.peak_signal_noise_ratio(*pair) for pair in pairs]))
    assert result.bpp == pytest.approx(8 * sum(len(sample.encoded) for sample in samples) / (90 * 32 * 32))
    assert {flip.index for flip in result.flipped_images} == set(np.flatnonzero(before != after))
    worst = np.bincount(labels[after != labels]).max()
    assert result.hurt_classes[0].top1_decoded == pytest.approx(1 - worst / 30)
    assert [row["name"] for row in rows_of(tmp_path / "rows.csv")] == [sample.name for sample in samples]


def test_a_limit_takes_a_seeded_sample_of_every_class(audit, store, tmp_path):
    def sampled(seed):
        assert audit(store, limit=9, seed=seed, csv=tmp_path / "rows.csv").images == 9
        return [(row["class"], row["index"]) for row in rows_of(tmp_path / "rows.csv")]

    assert [name for name, _ in sampled(1)] == 3 * ["blue"] + 3 * ["green"] + 3 * ["red"]
    assert sampled(1) == sampled(1) != sampled(2)


def test_with_no_labels_the_budget_is_on_disagreement(audit, source, tmp_path, client):
    flat = shutil.copytree(source / "red", tmp_path / "images")
    result = audit(compressed(flat, tmp_path, client), max_drop=1)
    assert result.top1_original is result.top1_decoded is None
    assert result.agreement < 0.99 and result.within_budget is False
    low, high = (points(1 - end) for end in result.agreement_interval[::-1])
    assert result.headline == f"Compression changes {low} to {high}% of predictions"
    assert (result.neighbours.images, result.neighbours.count) == (30, 7)
    assert 0.1 < result.neighbours.kept < 0.9 and "7 nearest neighbours" in result.verdict


def test_originals_that_moved_or_went(audit, tmp_path, client):
    store = compressed(write_tinted(tmp_path / "here", 12), tmp_path, client, quality=90)
    moved = (tmp_path / "here").rename(tmp_path / "there")

    alone = audit(store, report=tmp_path / "alone.html")
    assert alone.top1_decoded == 1 and alone.top1_original is alone.agreement is alone.psnr is None
    assert "--source" in alone.notes[0]
    with pytest.raises(QmfdistError, match=r"cannot find the originals.*here"):
        audit(store, max_drop=1)
    with pytest.raises(QmfdistError, match=r"cannot find the originals.*nowhere"):
        audit(store, tmp_path / "nowhere")

    other = write_tinted(tmp_path / "other", 3, name="other{}.png")
    with pytest.raises(QmfdistError, match="--max-drop needs the originals"):
        audit(store, other, max_drop=1)
    shutil.copytree(moved, other, dirs_exist_ok=True)
    assert audit(store, other, max_drop=1).within_budget

    (moved / "blue" / "0000.png").unlink()
    (moved / "green" / "0001.png").write_bytes(b"not an image")
    Image.new("RGB", (5, 5)).save(moved / "red" / "0002.png")
    partly = audit(store, moved, csv=tmp_path / "rows.csv")
    assert (partly.images, partly.without_original, partly.agreement) == (9, 3, 1)
    assert "3 of the 12 images are left out" in partly.notes[0]
    assert "too few to judge" in partly.notes[1]
    assert len(rows_of(tmp_path / "rows.csv")) == 12


@pytest.mark.parametrize(
    ("classes", "message"), [(["a", "a", "b"], "do not fit"), (["b", "c", "a"], "no better than chance")]
)
def test_labels_that_do_not_fit_get_a_message_and_no_accuracy(audit, tmp_path, client, classes, message):
    result = audit(compressed(write_tinted(tmp_path / "tints", 30, classes), tmp_path, client))
    assert message in result.notes[0] and "--probe" in result.notes[0]
    assert result.top1_original is result.top1_decoded is None
    assert result.agreement > 0


def test_the_filter_is_applied_and_reported(audit, source, tmp_path, client):
    store = compressed(source / "red", tmp_path, client, codec="qmf", quality=30)
    plain, restored = audit(store, limit=1, csv=tmp_path / "rows.csv"), audit(store, limit=1, restore=True)
    sample = qmfdist.open(store)[rows_of(tmp_path / "rows.csv")[0]["name"]]
    original = np.array(Image.open(source / "red" / sample.name))
    expected = metrics.peak_signal_noise_ratio(original, load_restorer()(sample.image, sample.encoded))
    assert (plain.restore, restored.restore) == (False, True)
    assert plain.psnr != restored.psnr == pytest.approx(expected, abs=0.01)


def test_a_store_and_its_originals_on_s3(audit, store, source, bucket, client, tmp_path):
    bucket.upload(source, "tints")
    url, options = f"{bucket.url}/store.zarr", {"storage_options": bucket.options, "client": client}
    qmfdist.compress(f"{bucket.url}/tints", url, codec="jpeg", quality=8, **options)
    remote = audit(url, limit=12, report=tmp_path / "report.html", **options)
    assert remote.psnr == audit(store, limit=12).psnr
    assert bucket.options["secret"] not in (tmp_path / "report.html").read_text() + json.dumps(
        remote.to_json()
    )


def test_bad_choices_fail_before_any_work(audit, store, tmp_path):
    for options, message in [
        ({"max_drop": float("nan")}, "percentage points"),
        ({"limit": 0}, "--limit"),
        ({"max_drop": 1, "originals": False}, "conflict"),
        ({"report": tmp_path}, "is a folder"),
        ({"restore": True}, "train-restore SRC FILE --codec jpeg"),
    ]:
        with pytest.raises(UsageError, match=message):
            audit(store, client=None, scheduler="tcp://127.0.0.1:1", **options)


@pytest.mark.parametrize(("budget", "code"), [("1", 4), ("90", 0)])
def test_the_command_prints_json_and_exits_by_the_budget(store, program, client, capsys, budget, code):
    flags = ["--model", str(program), "--scheduler", client.scheduler.address, "--max-drop", budget]
    with pytest.raises(SystemExit) as stop:
        main(["audit", str(store), "--json", *flags])
    result = json.loads(capsys.readouterr().out)
    assert (stop.value.code, result["within_budget"], result["images"]) == (code, not code, 90)
    for key in ("top1_original", "top1_decoded", "top5_original", "top5_decoded", "agreement"):
        assert 0.3 < result[key] <= 1
    with pytest.raises(SystemExit):
        main(["audit", str(store), *flags])
    text = capsys.readouterr().out
    assert text.startswith(
        "Compression costs {:.1f} to {:.1f} points".format(*np.multiply(100, result["top1_drop_interval"]))
    )
    assert re.search("restoration filter +off", text)


KILLED = """
import os, signal, sys, qmfdist
def progress(stage, done, total, resumed):
    if done >= 40:
        os.kill(os.getpid(), signal.SIGKILL)
qmfdist.audit(sys.argv[1], model=sys.argv[2], scheduler=sys.argv[3], progress=progress)
"""


def test_a_killed_audit_resumes_and_counts_each_sample_once(store, program, client, journals, tmp_path):
    first, program = program, shutil.copy(program, tmp_path)
    whole = qmfdist.audit(store, model=program, client=client, csv=tmp_path / "whole.csv")
    killed = subprocess.run([sys.executable, "-c", KILLED, store, program, client.scheduler.address])
    assert killed.returncode == -signal.SIGKILL

    other = Strongest()
    other.head.weight.data *= 2
    assert qmfdist.audit(store, model=export(other, program), client=client).resumed == 0
    shutil.copy(first, program)
    resumed = qmfdist.audit(store, model=program, client=client, csv=tmp_path / "resumed.csv")
    assert 40 <= resumed.resumed < 48
    assert rows_of(tmp_path / "resumed.csv") == rows_of(tmp_path / "whole.csv")
    assert (resumed.images, resumed.top1_drop) == (90, whole.top1_drop)
    assert not os.listdir(journals)


def test_a_cache_that_cannot_be_written_costs_only_the_resuming(audit, store, journals, tmp_path):
    (tmp_path / "cache").write_text("a file in the way")
    with (
        pytest.warns(UserWarning, match="cannot resume"),
        pytest.warns(UserWarning, match="without the cache"),
    ):
        assert audit(store, limit=3).images == 3


WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["transformers"] = None
from qmfdist_cli.main import main
for command in (["audit", "x"], ["tune", "x"], ["train-restore", "x", "y"]):
    try:
        main(command)
    except SystemExit as stop:
        print(stop.code)
"""


def test_without_the_extra_the_commands_say_what_to_install():
    run = subprocess.run([sys.executable, "-c", WITHOUT_TORCH], capture_output=True, text=True)
    assert run.stdout.split() == ["1", "1", "1"]
    assert run.stderr.count("qmfdist[torch]") == 3


class Scaled(Strongest):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, images):
        return super().forward(images * self.factor)


@pytest.mark.parametrize(("factor", "resumes"), [(1, True), (2, False)])
def test_a_model_with_the_same_weights_and_other_code_starts_anew(audit, store, factor, resumes):
    def stop(_stage, done, _total, _resumed):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        audit(store, model=Scaled(1), progress=stop)
    assert bool(audit(store, model=Scaled(factor)).resumed) == resumes


def test_shrinking_is_said_to_be_left_out(audit, store, source, tmp_path, client):
    small = audit(compressed(source, tmp_path, client, resize=16), limit=6)
    assert any("scaled to 16 pixels" in note for note in small.notes)
    assert not any("scaled" in note for note in audit(store, limit=6).notes)
