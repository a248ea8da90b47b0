"""The sampling of a dataset for its range."""

import os
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
from archives import saved, write
from PIL import Image
from services import shared_client
from stores import command

from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.jobs import scale
from qmfdist.jobs.images import Images
from qmfdist.retention.tune.result import compress_command
from qmfdist.sources import Geometry, Source

RAMP = np.linspace(0, 1, 48 * 48).reshape(48, 48)
EIGHT_BITS = Image.fromarray((RAMP * 255).astype(np.uint8))
HERE = SimpleNamespace(map=map)


def thermal(count):
    frames = ((7000 + n % 3 * 100 + RAMP * 300).astype(np.uint16) for n in range(count))
    return {f"{n}.png": saved(Image.fromarray(frame), "PNG") for n, frame in enumerate(frames)}


def with_range(cluster, folder, geometry=None):
    source = Source.parse(folder)
    return scale.with_range(cluster, Images(source, geometry or Geometry(), 10), source.scan())


@pytest.mark.slow
def test_the_workers_choose_the_range_and_pass_over_bad_files(tmp_path):
    files = thermal(90)
    write(
        tmp_path,
        files | {"cut.png": files["0.png"][:60], "empty.tif": b"", "a.jpg": saved(EIGHT_BITS, "JPEG")},
    )
    with connect(ClusterSettings(client=shared_client())) as cluster:
        assert with_range(cluster, tmp_path, Geometry(16)) == Geometry(16, range=(7000, 7500))


def test_jpegs_and_a_given_range_need_no_worker(tmp_path):
    write(tmp_path, {"a.JPG": saved(EIGHT_BITS, "JPEG")})
    assert with_range(None, tmp_path) == Geometry()
    write(tmp_path, thermal(1))
    assert with_range(None, tmp_path, Geometry(range=(1, 2))).range == (1, 2)


def test_eight_bit_pngs_are_not_decoded(tmp_path, monkeypatch):
    write(tmp_path, {f"{n}.png": saved(EIGHT_BITS, "PNG") for n in range(3)})
    monkeypatch.setattr(scale, "borrow", None)
    assert with_range(HERE, tmp_path) == Geometry()


def test_a_file_that_crashes_or_hangs_the_decoder_is_passed_over(tmp_path, monkeypatch):
    write(tmp_path, thermal(3) | {"crash.tif": b"crash", "hang.tif": b"hang"})
    call = scale.Sandbox.call

    def faulty(sandbox, function, data, *rest):
        if data == b"crash":
            return call(sandbox, os._exit, 1)
        if data == b"hang":
            call(sandbox, signal.alarm, 1)
            return call(sandbox, time.sleep, 60)
        return call(sandbox, function, data, *rest)

    monkeypatch.setattr(scale.Sandbox, "call", faulty)
    assert with_range(HERE, tmp_path).range == (7000, 7500)


@pytest.mark.slow
def test_compare_keeps_its_range_of_rates_apart(tmp_path, capsys):
    write(tmp_path, thermal(3))
    words = "compare", tmp_path, "--codec", "jpeg", "--range", "1,2", "--json"
    words += "--scheduler", shared_client().scheduler.address
    assert command(capsys, *words)[1]["geometry"]["range"] == [7000, 7500]
    assert command(capsys, *words, "--value-range", "-5,9000")[1]["geometry"]["range"] == [-5, 9000]


def test_the_flags_are_checked_and_spelled(tmp_path, capsys):
    code, _, err = command(capsys, "tune", tmp_path, "--range", "4095")
    assert code == 2 and "--range takes two numbers" in err
    geometry = Geometry(range=(-1024, 0.5), alpha="drop", max_pixels=9)
    line = compress_command(Source.parse(tmp_path), geometry, "qmf", {}, 50, None)
    assert "--range -1024,0.5 --alpha drop --max-pixels 9" in line
