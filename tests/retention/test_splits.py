import json
import shlex

import pytest
from tiny_models import Strongest, as_tensor, write_tinted

import qmfdist
from qmfdist.retention.tune.result import compress_command
from qmfdist.sources import Geometry, Source

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("splits")
    write_tinted(folder / "train", 18)
    write_tinted(folder / "test", 12)
    return folder


@pytest.fixture
def model(client):
    return {"model": Strongest(), "preprocess": as_tensor, "client": client}


def test_an_audit_names_its_splits_and_spares_untouched_images(source, tmp_path, model, client):
    store, page = tmp_path / "store", tmp_path / "audit.html"
    qmfdist.compress(source, store, codec="jpeg", quality=8, keep_exact="test/*", client=client)
    both = qmfdist.audit(store, report=page, **model)
    assert both.to_json()["splits"] == {"test": 12, "train": 18}
    assert "Splits: test (12), train (18)." in page.read_text()
    assert any("train and test were measured together" in note for note in both.notes)
    assert sum(qmfdist.audit(store, limit=9, **model).splits.values()) == 9
    with pytest.raises(qmfdist.UsageError, match="its splits are test, train"):
        qmfdist.audit(store, split="val", **model)

    qmfdist.compress(
        source, store, codec="avif", resize=16, keep_exact="test/*", overwrite=True, client=client
    )
    test = qmfdist.audit(store, split="test", restore=True, report=page, **model)
    assert (test.splits, test.images, test.flipped, test.ssim) == ({"test": 12}, 12, 0, 1)
    assert not any("together" in note for note in test.notes) and "split test" in page.read_text()
    assert json.dumps(test.to_json(), allow_nan=False)


def test_tuning_draws_from_a_split(source, model):
    test = qmfdist.tune(source, 30, codec="jpeg", split="test", **model)
    assert (test.splits, test.images) == ({"test": 12}, 30)
    both = qmfdist.tune(source, 30, codec="jpeg", **model)
    assert both.splits == {"test": 12, "train": 18} and any("together" in note for note in both.notes)
    with pytest.raises(qmfdist.UsageError, match="no split 'val'; its splits are test, train"):
        qmfdist.tune(source, 30, split="val", **model)


def test_the_command_reads_the_source_as_tuning_did():
    source = Source.parse("/in", class_level=-1, exclude=["a b/*", "c"], field={"m": "*.png"})
    words = shlex.split(compress_command(source, Geometry(), "jpeg", {}, 50, None))
    assert words[8:] == ["--class-level", "-1", "--field", "m=*.png", "--exclude", "a b/*", "--exclude", "c"]
    assert compress_command(Source.parse("/in", no_labels=True), Geometry(), "jpeg", {}, 5, None).endswith(
        " --no-labels"
    )
