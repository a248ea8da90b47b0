"""A file system with no locks, and a Python with no `fcntl` or `os.pread`."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
from services import BIN
from stores import contents, make_store, write_photos

from qmfdist.storage import locks

FAULTS = Path(__file__).parents[1] / "faults"

READ = """
import sys, numpy, qmfdist
store, cache, with_torch = sys.argv[1:]
ds = qmfdist.open(store)
assert ds[3].image.shape == (40, 48, 3) and len(ds.decode_batch([1, 2])) == 2
loader = qmfdist.BatchLoader(store, batch_size=4, size=16, cache_dir=cache + "/batches")
assert sorted(numpy.concatenate([batch[1] for batch in loader])) == sorted(ds.labels)
if with_torch:
    from torch.utils.data import DataLoader
    from qmfdist.torch import ImageDataset, StreamingDataset
    assert ImageDataset(store)[5][1] == ds[5].label
    stream = StreamingDataset(store, transform=numpy.array, cache_dir=cache + "/stream")
    assert sorted(label for _, label in DataLoader(stream, None, num_workers=2)) == sorted(ds.labels)
"""


def run(faults, *command):
    env = os.environ | {"PYTHONPATH": str(FAULTS), "FAULTS": faults}
    return subprocess.run(command, env=env, capture_output=True, text=True)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    src, store = write_photos(tmp_path_factory.mktemp("in"), 12), tmp_path_factory.mktemp("store")
    make_store(src, store, shard_size=3)
    return src, store


@pytest.mark.slow
@pytest.mark.parametrize("faults", ["locks=none", "posix=none"])
def test_reading_and_training(made, tmp_path, faults):
    with_torch = "yes" if find_spec("torch") else ""
    done = run(faults, sys.executable, "-c", READ, made[1], tmp_path, with_torch)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.rglob("*.shard"))) == (8 if with_torch else 4)
    assert not [*tmp_path.rglob("*.held"), *tmp_path.rglob(".partial*")]


@pytest.mark.slow
def test_a_job_needs_no_locks_and_says_that_it_needs_posix(made, tmp_path):
    src, store = made
    job = [BIN / "qmfdist", "compress", src, tmp_path, "--codec=jpeg", "--shard-size=3", "--workers=1"]
    refused = run("posix=dask", *job)
    assert refused.returncode == 1 and "need a POSIX system" in refused.stderr
    done = run("locks=none", *job)
    assert done.returncode == 0 and "Errno" not in done.stderr and contents(tmp_path) == contents(store)
    assert run("posix=none", BIN / "qmfdist", "verify", store).returncode == 0


def test_turns_are_taken_without_flock_and_a_dead_holder_is_overtaken(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    (left := tmp_path / "lock.held").touch()
    os.utime(left, (0, 0))
    with locks.taking_turns(tmp_path / "lock"):
        assert left.stat().st_mtime > 0
    inside = []

    def enter(_):
        with locks.taking_turns(tmp_path / "lock"):
            inside.append(None)
            time.sleep(0.005)
            company = len(inside)
            inside.pop()
        return company

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(enter, range(12))) == {1}
