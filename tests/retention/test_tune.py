import json
import shlex
import shutil

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny_models import Strongest, as_tensor, export, write_tinted

import qmfdist
from qmfdist.errors import QmfdistError
from qmfdist.retention.intervals import Change
from qmfdist.retention.tune.result import compress_command
from qmfdist.retention.tune.samples import parts
from qmfdist.retention.tune.search import lowest_within, rising
from qmfdist.sources import Geometry, Source
from qmfdist_cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = write_tinted(tmp_path_factory.mktemp("it's $here") / "my tints", 120)
    (folder / "red" / "broken.png").write_bytes(b"")
    return folder


@pytest.fixture
def tune(client):
    def run(source, max_drop, **options):
        chosen = {"codec": "jpeg", "model": Strongest(), "preprocess": as_tensor, "client": client} | options
        return qmfdist.tune(source, max_drop, **chosen)

    return run


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@given(st.integers(0, 110))
def test_the_search_finds_the_first_step_that_passes(first):
    tried = []

    def change_at(quality):
        tried.append(quality)
        return Change(1000, 0 if quality >= first else 50, 0)

    assert lowest_within(range(101), change_at, 0.01) == min(first, 100)
    assert len(tried) <= 7
    ladder = list(rising(range(101), min(first, 100)))
    assert ladder == sorted(set(ladder)) and (ladder[0], ladder[-1]) == (min(first, 100), 100)


@given(st.integers(2, 3000), st.integers(2, 500), st.integers(0, 9))
def test_no_image_is_both_searched_and_confirmed_on(images, limit, seed):
    search, *confirmations = parts(images, limit, seed)
    everything = [index for part in (search, *confirmations) for index in part]
    assert len(set(everything)) == len(everything)
    assert search and len(search) + len(confirmations[0]) == min(images, limit)


def test_the_printed_command_gives_the_projected_store(source, client, tmp_path, capsys, monkeypatch):
    program = export(Strongest(), tmp_path / "strongest.pt2", side=24)
    flags = ["--codec", "jpeg", "--crop", 24, "--model", program, "--scheduler", client.scheduler.address]
    assert run("tune", source, "--max-drop", 15, "--json", *flags) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["measure"] == "top1" and result["drop"] <= 0.15
    assert result["search_images"] + result["confirmation_images"] == 120
    lower = [trial for trial in result["trials"] if trial["quality"] < result["quality"]]
    assert max(trial["drop"] for trial in lower) > 0.05

    monkeypatch.chdir(tmp_path)
    words = shlex.split(result["command"])
    assert run(*words[1:]) == 3  # the broken image is skipped
    store = qmfdist.open(words[3])
    assert store.record.quality == result["quality"] and store[0].image.shape == (24, 24, 3)
    assert store.totals.shard_bytes == pytest.approx(result["projected_bytes"], rel=0.1)
    assert qmfdist.audit(words[3], model=program, max_drop=15, client=client).within_budget

    capsys.readouterr()
    assert run("tune", source, "--max-drop", 15, *flags) == 0
    text = capsys.readouterr().out
    assert result["command"] in text and "95% interval" in text and "projected size" in text


def test_a_tighter_budget_takes_more_bits_and_more_images(tune, source):
    loose, tight = tune(source, 50), tune(source, 1)
    assert loose.quality < tight.quality and loose.projected_bytes < tight.projected_bytes
    assert tight.within_budget and not tight.confirmed
    assert 700 < tight.images_needed < 800  # with no flips, 381 images on each side
    assert "too small" in tight.notes[-2] and "the source has 121" in tight.notes[-2]
    assert tight.notes[-1].endswith("1, such as red/broken.png: the file is empty.")


def test_a_generous_budget_is_confirmed(tune, source):
    result = tune(source, 95, limit=40)
    assert result.confirmed and result.images_needed is None and not result.notes
    assert result.quality == min(trial.quality for trial in result.trials) <= 1


def test_with_no_labels_the_budget_is_on_disagreement(tune, source, tmp_path):
    result = tune(shutil.copytree(source / "green", tmp_path / "images"), 10)
    assert result.measure == "disagreement" and 0 <= result.drop_interval[0] <= result.drop <= 0.1
    assert any("changed predictions" in note for note in result.notes)


def test_labels_at_chance_do_not_make_every_quality_pass(tune, tmp_path):
    result = tune(write_tinted(tmp_path, 30, ["b", "c", "a"]), 1)
    assert result.measure == "disagreement" and result.quality > 10
    assert "no better than chance" in result.notes[0]


def test_a_budget_that_no_quality_keeps(tune, source):
    def parity(image):  # any change of the pixels may change the class
        return torch.eye(3)[sum(image.tobytes()) % 3].view(3, 1, 1)

    result = tune(source, 1, limit=20, preprocess=parity)
    assert not result.within_budget and result.command is None and result.quality == 100
    assert result.verdict.startswith("No quality keeps")


def test_one_image_is_too_few(tune, tmp_path):
    with pytest.raises(QmfdistError, match="has one image"):
        tune(write_tinted(tmp_path, 1), 1)


def test_the_command_carries_options_but_no_secret():
    options = {"endpoint_url": "http://127.0.0.1:9000", "key": "AKIA123", "secret": "hunter22"}
    source = Source.parse("s3://bucket/train-{0..9}.tar", storage_options=options)
    command = compress_command(source, Geometry(256), "qmf-paper", {"patch": None}, 12, None)
    assert shlex.split(command) == [
        *("qmfdist", "compress", "s3://bucket/train-{0..9}.tar", "train-qmf-paper.zarr"),
        *("--codec", "qmf-paper", "--quality", "12", "--resize", "256", "--option", "patch=null"),
        *("--storage-option", "endpoint_url=http://127.0.0.1:9000"),
    ]
