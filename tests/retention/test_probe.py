"""The probe and several models, in the audit and in tuning."""

import csv
import shlex
import shutil

import numpy as np
import pytest
import torch
from browser import opened, too_wide_for_a_phone
from PIL import Image
from sklearn.linear_model import LogisticRegression
from stores import command, make_store
from tiny_models import Strongest, as_tensor, export, write_tinted
from torch import nn

import qmfdist
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.retention.intervals import Change

pytestmark = pytest.mark.slow

CLASSES = ["<b>plum", "=lime", "rust"]  # in another order than any model's


class Tint(nn.Module):
    """A backbone: how far each colour's mean lies from grey."""

    def forward(self, images):
        means = images.mean((2, 3))
        return means - means.mean(1, keepdim=True)


class Grain(nn.Module):
    """A backbone: the mean step between neighbouring pixels, across and down."""

    def forward(self, images):
        return torch.stack([images.diff(dim=axis).abs().mean((1, 2, 3)) for axis in (2, 3)], 1)


def write_splits(folder, **counts):
    """Tints, with other images in each split."""
    paths = sorted(
        write_tinted(folder / "all", sum(counts.values()), CLASSES).glob("*/*"), key=lambda p: p.name
    )
    for path, split in zip(paths, np.repeat(list(counts), list(counts.values())), strict=True):
        (folder / split / path.parent.name).mkdir(parents=True, exist_ok=True)
        path.rename(folder / split / path.parent.name / path.name)
    shutil.rmtree(folder / "all")
    return folder


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_splits(tmp_path_factory.mktemp("splits"), train=45, val=60, test=6)


@pytest.fixture(scope="module")
def store(source, tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "store.zarr"
    make_store(source, path, quality=5)
    return path


@pytest.fixture(scope="module")
def stripes(tmp_path_factory):
    """The class is the direction of faint stripes. Coarse JPEG and scaling both wipe them out."""
    folder, rng = tmp_path_factory.mktemp("stripes"), np.random.default_rng(0)
    for index in range(80):
        pixels = (
            rng.integers(60, 190) + rng.integers(0, 2, (32, 32)) + np.arange(32) % 2 * rng.integers(6, 12)
        )
        path = folder / ["across", "down"][index % 2] / f"{index}.png"
        path.parent.mkdir(exist_ok=True)
        Image.fromarray((pixels if index % 2 else pixels.T).astype(np.uint8)).save(path)
    return folder


@pytest.fixture
def probing(client):
    return {"probe": True, "model": Tint(), "preprocess": as_tensor, "client": client}


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_three_accuracies_are_those_of_a_plain_fit(store, source, probing, tmp_path):
    result = qmfdist.audit(store, csv=tmp_path / "rows.csv", **probing | {"model": nn.Identity()})

    def embedded(split):
        samples = list(qmfdist.open(store, split=split))
        images = (
            [Image.open(source / sample.name) for sample in samples],
            [sample.image for sample in samples],
        )
        sides = [torch.stack(list(map(as_tensor, side))).mean((2, 3)).double().numpy() for side in images]
        return *sides, np.array([sample.label for sample in samples])

    (*train, labels), (*test, truth) = embedded("train"), embedded("val")

    def right(fitted, tested):
        centre = fitted.mean(0)
        scale = np.sqrt(np.square(fitted - centre).sum(1).mean())
        fit = LogisticRegression(C=100, tol=1e-7, max_iter=1000).fit((fitted - centre) / scale, labels)
        return fit.predict((tested - centre) / scale) == truth

    original, trained, decoded = right(train[0], test[0]), right(train[1], test[0]), right(train[1], test[1])
    probe = result.probe
    assert (probe.top1_original, probe.top1_trained, probe.top1_decoded) == (
        original.mean(),
        trained.mean(),
        decoded.mean(),
    )
    assert probe.top1_original > probe.top1_trained > probe.top1_decoded
    assert probe.top1_trained_drop_interval == Change.between(original, trained).interval
    assert probe.top1_decoded_drop_interval == Change.between(original, decoded).interval
    assert (probe.fit_images, probe.test_images, probe.tested_on) == (45, 60, "the split val")
    losses = np.bincount(truth, original.astype(int) - trained)
    assert probe.hurt_classes[0].top1_original - probe.hurt_classes[0].top1_trained == pytest.approx(
        losses.max() / 20
    )
    assert len(result.notes) == 1 and "leaves out 6 of the 111" in result.notes[0]
    rows = rows_of(tmp_path / "rows.csv")
    assert {(row["name"].split("/")[0], row["probe"]) for row in rows} == {("train", "fit"), ("val", "test")}
    assert sum(row["probe_trained"] == row["class"] for row in rows) == trained.sum()


def test_a_split_is_tested_on_or_else_divided(store, probing):
    tested, divided = (qmfdist.audit(store, split=split, **probing).probe for split in ("test", "train"))
    assert (tested.fit_images, tested.test_images) == (45, 6)
    assert (divided.fit_images, divided.test_images, divided.tested_on) == (24, 21, "the other half")
    assert (
        qmfdist.audit(qmfdist.open(store, split="train"), **probing).probe.top1_trained
        == divided.top1_trained
    )


def test_copies_of_fitted_images_are_never_scored(source, probing, tmp_path):
    copied = shutil.copytree(source, tmp_path / "copied", ignore=shutil.ignore_patterns("test"))
    shutil.copytree(copied / "train" / "rust", copied / "val" / "rust", dirs_exist_ok=True)
    make_store(copied, tmp_path / "store.zarr")
    result = qmfdist.audit(tmp_path / "store.zarr", **probing)
    assert result.probe.test_images == 60 and "15 images that are copies" in result.notes[0]
    tuned = qmfdist.tune(copied, 50, codec="jpeg", **probing)
    assert (
        tuned.trials[0].images + tuned.confirmation_images == 60
        and "15 images that are copies" in tuned.notes[0]
    )


def test_a_probe_that_learns_nothing_passes_no_budget(store, source, probing):
    blind = probing | {"model": Grain()}
    result = qmfdist.audit(store, **blind)
    assert (
        result.probe.at_chance and "learned nothing" in result.headline and "says nothing" in result.notes[-1]
    )
    with pytest.raises(QmfdistError, match="cannot be judged"):
        qmfdist.audit(store, max_drop=1, **blind)
    with pytest.raises(QmfdistError, match="cannot be judged"):
        qmfdist.tune(source, 1, codec="jpeg", **blind)


def test_what_a_probe_cannot_use_is_named(store, source, probing, tmp_path):
    make_store(source / "val" / "rust", tmp_path / "flat.zarr")
    with pytest.raises(QmfdistError, match=r"needs labels, and .*flat.zarr has none"):
        qmfdist.audit(tmp_path / "flat.zarr", **probing)
    with pytest.raises(UsageError, match="conflicts with --no-originals"):
        qmfdist.audit(store, originals=False, **probing)
    with pytest.raises(QmfdistError, match="needs the originals to fit on"):
        qmfdist.audit(store, write_tinted(tmp_path / "other", 3), **probing)
    with pytest.raises(
        QmfdistError, match=r"done.zarr is finished, but its audit failed: --probe needs labels"
    ):
        qmfdist.compress(source / "val" / "rust", tmp_path / "done.zarr", codec="jpeg", audit=True, **probing)
    with pytest.raises(UsageError, match="--probe needs --audit or --max-drop"):
        make_store(source, tmp_path / "never.zarr", probe=True)


def test_a_budget_must_hold_for_every_model(store, probing, tmp_path):
    files = {"report": tmp_path / "page.html", "csv": tmp_path / "rows.csv"}
    models = [Tint(), Strongest()]
    alone = [qmfdist.audit(store, **probing | {"model": model}).probe for model in models]
    drops = [100 * probe.top1_trained_drop for probe in alone]
    assert drops[0] != drops[1]
    models, alone = (each[:: 1 if drops[0] < drops[1] else -1] for each in (models, alone))
    result = qmfdist.audit(store, max_drop=sum(drops) / 2, **files, **probing | {"model": models})
    assert [each.probe for each in result.models] == alone and result.probe == alone[0]
    assert [each.within_budget for each in result.models] == [True, False] and result.within_budget is False
    names = [type(model).__name__ for model in models]
    assert result.headline.endswith(f"with {names[1]}") and len(result.notes) == len(set(result.notes))
    assert [row["model"] for row in rows_of(files["csv"])] == [names[0]] * 105 + [names[1]] * 105
    with opened(files["report"]) as page:
        assert page.inner_text("h1") == result.headline and page.events == [page.url]
        assert page.locator("h2.model").all_inner_texts() == names
        assert f"{alone[1].top1_trained:.1%}" in page.inner_text("#probe-2 .marked")
        assert page.locator("#probe-classes-2 tbody th").first.inner_text() == alone[1].hurt_classes[0].name
        assert too_wide_for_a_phone(page) == []


def test_tuning_budgets_on_the_trained_probe_and_compress_follows(stripes, client, tmp_path, capsys):
    program = export(Grain(), tmp_path / "grain.pt2")
    flags = "--codec", "jpeg", "--probe", "--model", program, "--max-drop", 5
    code, out, _ = command(capsys, "compress", stripes, tmp_path / "store.zarr", *flags, "--audit", "--json")
    tuned, probe = out["tune"], out["audit"]["probe"]
    assert (code, tuned["measure"], tuned["probe"]["fit_images"]) == (0, "top1_trained", 40)
    assert (tuned["search_images"], tuned["confirmation_images"]) == (20, 20)
    assert max(trial["drop"] for trial in tuned["trials"] if trial["quality"] < out["quality"]) > 0.3
    assert probe["top1_original"] == 1 and probe["top1_trained"] >= 0.95 and out["audit"]["within_budget"]
    assert command(capsys, "compress", stripes, tmp_path / "store.zarr", *flags, "--json")[1]["tune"] is None

    make_store(stripes, tmp_path / "coarse.zarr", quality=5)
    code, text, _ = command(
        capsys, "audit", tmp_path / "coarse.zarr", *flags[2:], "--scheduler", client.scheduler.address
    )
    assert code == 4 and text.startswith("Training on the store costs") and "classes hurt most" in text


class Direction(Grain):
    """A classifier of the stripes."""

    def forward(self, images):
        return 100 * super().forward(images)


class Constant(nn.Module):
    def forward(self, images):
        return torch.tensor([1.0, 0, 0]).expand(len(images), 3)


def test_tuning_takes_the_quality_that_the_strictest_model_needs(stripes, client):
    def tune(*models):
        return qmfdist.tune(
            stripes, 5, codec="jpeg", limit=24, model=list(models), preprocess=as_tensor, client=client
        )

    both = tune(Constant(), Direction())
    assert tune(Constant()).quality < tune(Direction()).quality == both.quality
    assert [(each.model, each.measure) for each in both.models] == [
        ("Constant", "disagreement"),
        ("Direction", "top1"),
    ]


def test_sizes_are_measured_against_the_untouched_originals(stripes, client, tmp_path):
    def back_to_32(image):
        return as_tensor(image.resize((32, 32)))

    chosen = {"codec": "jpeg", "limit": 16, "client": client, "preprocess": back_to_32}
    result = qmfdist.tune(
        stripes, 5, sizes=["own", 8], model=Direction(), report=tmp_path / "page.html", **chosen
    )
    small, own = result.frontier
    assert (small.size, small.quality, small.within_budget, own.within_budget) == (8, 100, False, True)
    assert result.size is None and result.within_budget and "--resize" not in result.command
    with opened(tmp_path / "page.html") as page:
        assert page.inner_text("h1") == result.headline and page.inner_text("#command code") == result.command
        assert page.locator("#frontier .marked th").inner_text() == "own" and page.events == [page.url]
        assert page.locator(".plot img").evaluate("image => image.naturalWidth") > 0
        assert too_wide_for_a_phone(page) == []


def test_the_command_takes_the_smallest_size_and_prints_the_frontier(client, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tinted(tmp_path / "tints", 24)
    flags = (
        "--codec",
        "jpeg",
        "--model",
        export(Strongest(), "model.pt2"),
        "--scheduler",
        client.scheduler.address,
    )
    code, text, _ = command(capsys, "tune", "tints", "--max-drop", 30, "--sizes", "16,own", *flags)
    assert code == 0 and "frontier" in text and "chosen size" in text
    words = shlex.split(text.splitlines()[-1])
    assert command(capsys, *words[1:])[0] == 0 and qmfdist.open(words[3])[0].image.shape == (16, 16, 3)
    for wrong, message in [
        ("--sizes 16 --crop 8", "excludes --resize"),
        ("--sizes 16,big", "'big'"),
        ("--sizes 0", "'0'"),
    ]:
        code, _, err = command(capsys, "tune", "tints", *wrong.split(), *flags)
        assert code == 2 and message in err


def test_dinov2_alone_gives_neighbours_and_points_to_the_probe(source, client, tmp_path):
    make_store(source / "test", tmp_path / "store.zarr", quality=20)
    chosen = {"model": "facebook/dinov2-small", "client": client}
    result = qmfdist.audit(tmp_path / "store.zarr", report=tmp_path / "page.html", **chosen)
    assert (result.runtime, result.embedding, result.agreement) == ("onnxruntime", "its class token", None)
    assert 0 < result.embedding_similarity < 1 and result.neighbours.images == 6
    assert "nearest neighbours" in result.headline and "--probe" in result.notes[0]
    with pytest.raises(UsageError, match="--probe fits a classifier"):
        qmfdist.audit(tmp_path / "store.zarr", max_drop=1, **chosen)
