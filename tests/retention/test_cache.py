import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from stores import make_store
from tiny_models import Strongest, as_tensor, write_tinted

import qmfdist
from qmfdist.errors import UsageError
from qmfdist.models.classifier import ModelInfo, Predictions
from qmfdist.retention.cache import Known, open_cache
from qmfdist.sources import Geometry, Item

MODEL = ModelInfo("model", 10, None, "cpu", "float32", "weights", False, witness=(1.0, 2.0))


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "qmfdist" / "outputs-1.sqlite"


def item(number):
    return Item(f"{number}.png", None, 100, "v1", f"/photos/{number}.png")


def output(number):
    values = np.random.default_rng(number).random((1, 1000), np.float32)
    return Known(number.to_bytes(16), Predictions(values[:, :10], values[:, 10:]))


def job(numbers):
    """Use the cache as an audit does. Gives the numbers that it had."""
    hits = []
    with open_cache(True, Geometry()) as cache:
        for number in numbers:
            if found := cache.get(MODEL, item(number)):
                assert np.array_equal(found.output.embeddings, output(number).output.embeddings)
                hits.append(number)
            cache.keep(MODEL, item(number), found._replace(reused=True) if found else output(number))
    return hits


def test_an_entry_is_of_one_model_geometry_and_version(file):
    assert (job([1]), job([1, 2])) == ([], [1]) and file.stat().st_mode & 0o077 == 0
    with open_cache(True, Geometry()) as cache:
        for other in ({"fingerprint": "other"}, {"precision": "bfloat16"}, {"witness": (1.0, 2.1)}):
            assert cache.get(replace(MODEL, **other), item(1)) is None
        for other in ({"version": "v2"}, {"size": 101}, {"place": ("tar", 512)}):
            assert cache.get(MODEL, item(1)._replace(**other)) is None
    with open_cache(True, Geometry(resize=8)) as cache:
        assert cache.get(MODEL, item(1)) is None
        cache.keep(MODEL, item(1), output(1))
    with open_cache(True, Geometry(resize=8, scaler=1)) as cache:
        assert cache.get(MODEL, item(1)) is None


def test_the_bound_holds_and_a_large_source_keeps_its_share(file, monkeypatch):
    monkeypatch.setenv("QMFDIST_CACHE_GB", "0.002")
    job(range(1000))
    kept = job(range(1000))
    assert 300 < len(kept) < 500 and job(range(1000)) == kept and 1.8e6 < file.stat().st_size <= 2.01e6
    job(range(2000, 2100))
    assert len(job(range(2000, 2100))) == 100 and file.stat().st_size <= 2.01e6
    monkeypatch.setenv("QMFDIST_CACHE_GB", "lots")
    with pytest.raises(UsageError, match="QMFDIST_CACHE_GB"):
        job([])


def test_damage_costs_only_the_entries(file):
    job([1, 2])
    with sqlite3.connect(file) as database:
        [(value,)] = database.execute("SELECT value FROM outputs WHERE id = 1")
        database.execute("UPDATE outputs SET value = ? WHERE id = 1", [value[:-1] + bytes([value[-1] ^ 1])])
    assert (job([1, 2]), job([1, 2])) == ([2], [1, 2])
    file.write_bytes(b"no database" * 1000)
    with pytest.warns(UserWarning, match="starts a new one"):
        assert job([1, 2]) == []
    assert (job([1]), job([1])) == ([], [1])


def test_jobs_at_the_same_time_share_it():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, [range(start, start + 400) for start in (0, 0, 200, 400)]))
    assert len(job(range(800))) == 800


class Weakest(Strongest):
    """The same weights, and other code."""

    def forward(self, images):
        return super().forward(-images)


@pytest.mark.slow
def test_a_second_audit_of_a_source_reuses_only_what_is_unchanged(client, tmp_path, file):
    source = write_tinted(tmp_path / "tints", 12)
    for quality in (8, 30):
        make_store(source, tmp_path / f"{quality}.zarr", quality=quality)
    chosen = {"model": Strongest(), "preprocess": as_tensor, "client": client}

    def audit(quality, **options):
        return replace(
            qmfdist.audit(tmp_path / f"{quality}.zarr", **chosen | options), images_per_second=None
        )

    plain = audit(30, cache=False)
    assert not file.exists() and audit(8).cached == 0
    assert audit(30) == replace(plain, cached=12) and audit(30, cache=False).cached == 0

    # Other pixels under the same size and time: a version stamp cannot see that.
    path = source / "blue" / "0000.png"
    before = path.stat()
    Image.new("RGB", (32, 32), "red").save(path)
    os.truncate(path, before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    changed = audit(30)
    assert (changed.cached, changed.top1_original) == (11, pytest.approx(11 / 12))
    assert audit(30, preprocess=lambda image: as_tensor(image) / 2).cached == 0
    assert audit(30, model=Weakest()).cached == 0

    qmfdist.tune(source, 50, codec="jpeg", **chosen)
    assert audit(8).cached == 12
