"""The job as users run it, in processes of its own, while things go wrong."""

import os
import pty
import random
import signal
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from services import BIN, wait_until
from stores import contents, make_store, samples, shard_stamps, write_photos

import qmfdist

pytestmark = pytest.mark.slow

FAULTS = Path(__file__).parents[2] / "faults"
FLAGS = ["--codec", "jpeg", "--shard-size", "4", "--workers", "2"]


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("in"), 120)


@pytest.fixture(scope="module")
def undisturbed(src, tmp_path_factory):
    store = tmp_path_factory.mktemp("undisturbed")
    make_store(src, store, shard_size=4)
    return contents(store)


class Runs:
    """Starts jobs on one store, and finds every process and temporary file that they make."""

    def __init__(self, folder):
        self.store, self.temporary, self.mark = folder / "out.zarr", folder / "tmp", uuid.uuid4().hex
        self.temporary.mkdir()

    def start(self, src, *flags, faults="images=0.03", stderr=subprocess.PIPE):
        env = {"PYTHONPATH": str(FAULTS), "FAULTS": faults, "TMPDIR": str(self.temporary), "MARK": self.mark}
        return subprocess.Popen(
            [BIN / "qmfdist", "compress", src, self.store, *FLAGS, *flags],
            env=os.environ | env | {"TERM": "xterm", "COLUMNS": "120"},
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            start_new_session=True,
        )

    def processes(self, module=""):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("MARK") == self.mark and module in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def wait_for_shards(self, count):
        wait_until(lambda: len(shard_stamps(self.store)) >= count)

    def assert_clean(self):
        wait_until(lambda: not self.processes(), 30)
        assert not list(self.temporary.iterdir())


@pytest.fixture
def runs(tmp_path):
    made = Runs(tmp_path)
    yield made
    for process in made.processes():
        process.kill()


def assert_resumes(runs, src, undisturbed):
    with pytest.raises(qmfdist.QmfdistError, match="unfinished"):
        qmfdist.open(runs.store)
    finished = shard_stamps(runs.store)
    assert 0 < len(finished) < 30
    assert make_store(src, runs.store, shard_size=4).shards_written == 30 - len(finished)
    assert contents(runs.store) == undisturbed and not (runs.store / ".partial").exists()
    assert finished.items() <= shard_stamps(runs.store).items()


def test_the_driver_is_killed_again_and_again(runs, src, undisturbed):
    moments, finished = random.Random(0), {}
    for _ in range(3):
        job = runs.start(src)
        runs.wait_for_shards(len(finished) + moments.randint(1, 4))
        time.sleep(moments.uniform(0, 0.1))
        job.kill()
        job.communicate()
        runs.assert_clean()
        assert finished.items() <= shard_stamps(runs.store).items()
        finished = shard_stamps(runs.store)
    assert_resumes(runs, src, undisturbed)


def test_everything_is_killed_at_once_and_the_rerun_cleans_up(runs, src, undisturbed):
    job = runs.start(src)
    runs.wait_for_shards(3)
    everything = runs.processes()
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for process in everything:
            act(process)
    job.communicate()
    assert list(runs.temporary.iterdir())
    (runs.store / ".partial" / f"{'0' * 32}.qmfdist").write_bytes(b"half a shard")
    rerun = runs.start(src, faults="")
    rerun.communicate()
    assert rerun.returncode == 0 and contents(runs.store) == undisturbed
    runs.assert_clean()


def test_workers_and_their_encoders_are_killed(runs, src, undisturbed):
    moments, job = random.Random(1), runs.start(src)
    for shards, module in ((2, "cluster.local_worker"), (8, "cluster.sandbox"), (14, "cluster.local_worker")):
        runs.wait_for_shards(shards)
        time.sleep(moments.uniform(0, 0.1))
        moments.choice(runs.processes(module)).kill()
    _, err = job.communicate()
    assert job.returncode == 0 and "Traceback" not in err
    assert contents(runs.store) == undisturbed
    runs.assert_clean()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_job_and_says_how_to_resume(runs, src, undisturbed, number):
    job = runs.start(src)
    runs.wait_for_shards(2)
    os.killpg(job.pid, number)
    _, err = job.communicate()
    assert job.returncode == 128 + number and "same command again to resume" in err and "Traceback" not in err
    runs.assert_clean()
    assert_resumes(runs, src, undisturbed)


def test_an_image_that_crashes_or_hangs_costs_only_itself(runs, tmp_path):
    src = write_photos(tmp_path / "in", 12)
    make_store(src, tmp_path / "reference")
    for name, marker in (("cat/0003.png", b"CRASH"), ("eel/0002.png", b"HANG")):
        (src / name).write_bytes((src / name).read_bytes() + marker)
    job = runs.start(src, "--image-timeout", "2", faults="images=0")
    job.communicate()
    assert job.returncode == 3
    causes = {skip.name: skip.cause for skip in qmfdist.open(runs.store).skipped()}
    assert "Segmentation fault" in causes["cat/0003.png"] and "over 2 s" in causes["eel/0002.png"]
    assert samples(runs.store) == [each for each in samples(tmp_path / "reference") if each[0] not in causes]
    assert len(causes) == 2
    runs.assert_clean()

    summary = make_store(src, runs.store, append=True)  # these workers have no such faults
    assert (summary.images, summary.skipped, summary.added) == (12, 0, 2)


def test_a_full_disk_stops_the_job_and_it_resumes(runs, src, undisturbed):
    job = runs.start(src, faults="room=4")
    _, err = job.communicate()
    assert job.returncode == 1 and "No space left on device" in err and "resume" in err
    assert "Traceback" not in err
    runs.assert_clean()
    assert_resumes(runs, src, undisturbed)


def test_a_second_job_is_kept_out_and_a_terminal_gets_a_bar(runs, src, undisturbed):
    screen, terminal = pty.openpty()
    job = runs.start(src, stderr=terminal)
    os.close(terminal)
    runs.wait_for_shards(1)
    with pytest.raises(qmfdist.QmfdistError, match="another job is writing"):
        make_store(src, runs.store, quality=10, overwrite=True)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as reading:
        while data := reading.read(4096):
            shown += data
    job.communicate()
    assert job.returncode == 0 and contents(runs.store) == undisturbed
    assert "━" in shown.decode() and b"images/s" in shown and b"left" in shown
