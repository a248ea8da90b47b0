"""What a new user meets first: the wait for the kernels, a ratio, a misspelt codec and a slice."""

import os
import subprocess
import sys

import pytest
from stores import command, make_store, photo, write_photos

import qmfdist
from qmfdist.codecs import compiling
from qmfdist.codecs.spec import find_label, parse_specs

KERNEL = """
import numpy as np
from qmfdist.codecs.error import psnr
pixels = np.zeros((8, 8, 3), np.uint8)
"""
HERE = KERNEL + "import numba; numba.njit(lambda: 1)(); print(psnr(pixels, pixels))"
ON_A_WORKER = (
    KERNEL
    + """
import subprocess, sys
from distributed import LocalCluster
from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.jobs.images import isolated

with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, silence_logs=50) as scheduler:
    address = scheduler.scheduler_address
    command = [sys.executable, "-m", "dask", "worker", address, "--host", "127.0.0.1", "--no-nanny"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        with connect(ClusterSettings(scheduler=address)) as cluster:
            print(*cluster.map(lambda image: isolated(psnr, image, image), [pixels]))
    finally:
        worker.kill()
"""
)


def notices(script, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout == "100.0\n", done.stderr
    return done.stderr.count(compiling.NOTICE)


@pytest.mark.slow
def test_compiling_is_announced_but_not_loading_nor_another_programs_compiling(tmp_path):
    assert [notices(HERE, tmp_path), notices(HERE, tmp_path)] == [1, 0]


@pytest.mark.slow
def test_the_driver_announces_what_a_remote_workers_sandbox_compiles(tmp_path):
    assert notices(ON_A_WORKER, tmp_path) == 1


@pytest.mark.slow
def test_the_ratio_says_how_much_of_it_is_resizing(tmp_path, capsys):
    source, store = write_photos(tmp_path / "in", 6, height=120, width=160), tmp_path / "out"
    options = "--codec", "jpg", "--resize", 60, "--crop", 40, "--shard-size", 4
    for more in (["--dry-run"], []):
        _, out, _ = command(capsys, "compress", source, store, *options, *more)
        assert "× smaller: 12.0× fewer pixels from resizing, and " in out
    write_photos(source, 1, first=6, height=100, width=100)
    _, facts, _ = command(capsys, "compress", source, store, "--append", "--codec", "jpg", "--json")
    assert (facts["pixels_in"], facts["pixels_out"], facts["codec"]) == (6 * 19200 + 10000, 7 * 1600, "jpeg")
    (store / "shards/0/c.0").unlink()
    command(capsys, "compress", source, store, "--repair")
    per_pixel = facts["bytes_in"] / facts["pixels_in"] / (facts["bytes_out"] / facts["pixels_out"])
    assert (
        f"11.2× fewer pixels from resizing, and {per_pixel:.1f}× fewer" in command(capsys, "info", store)[1]
    )
    assert command(capsys, "export", store, tmp_path / "tars", "--format", "jpg")[0] == 0

    _, out, _ = command(capsys, "compress", source, tmp_path / "whole", "--codec", "jpeg")
    assert "× smaller)" in out and "resizing" not in out


def test_jpg_is_taken_for_jpeg():
    assert qmfdist.encode(photo(0), "jpg") == qmfdist.encode(photo(0), "jpeg")
    labels = [spec.label for spec in parse_specs(["webp,jpg:subsampling=4:4:4,jpg-plain,jpg"])]
    assert labels == ["webp", "jpeg:subsampling=4:4:4", "jpeg-plain", "jpeg"]
    assert find_label(labels, "jpg", "anchor") == "jpeg"


@pytest.mark.slow
def test_a_slice_gives_samples_as_a_list_would(tmp_path):
    write_photos(tmp_path / "in/train", 5)
    write_photos(tmp_path / "in/val", 4)
    make_store(tmp_path / "in", tmp_path / "out", shard_size=2)
    for split in (None, "val"):
        ds = qmfdist.open(tmp_path / "out", split=split)
        for part in (slice(0, 2), slice(-3, None), slice(None, None, -2), slice(2, 99), slice(3, 1)):
            assert ds[part] == list(ds)[part]
