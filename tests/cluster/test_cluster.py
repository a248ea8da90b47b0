import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from services import TOOLS, free_port, lacking, shared_client, wait_until
from stores import make_store, write_photos

from qmfdist import QmfdistError, UsageError
from qmfdist.cluster import client as client_module
from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with connect(ClusterSettings(client=shared_client())) as connected:
        yield connected


def test_results_come_in_order_from_every_worker(cluster):
    results = list(cluster.map(lambda n: (time.sleep(0.2 * (n == 0)), n, os.getpid())[1:], range(12)))
    assert [n for n, _ in results] == list(range(12))
    assert len({pid for _, pid in results} - {os.getpid()}) == 2


def test_only_a_window_of_an_endless_input_is_taken(cluster):
    items = itertools.count()
    assert list(itertools.islice(cluster.map(abs, items), 5)) == [0, 1, 2, 3, 4]
    assert next(items) < 30


def test_a_large_function_reaches_every_task(cluster):
    table = os.urandom(1 << 20)
    assert dict(cluster.map_unordered(lambda n: table[n], range(9))) == dict(enumerate(table[:9]))


def test_a_passing_error_is_retried_and_a_lasting_one_raised(cluster, tmp_path):
    def flaky(name):
        if not (tmp_path / name).exists():
            (tmp_path / name).touch()
            raise ConnectionResetError
        return name

    assert list(cluster.map(flaky, "ab")) == ["a", "b"]
    with pytest.raises(ZeroDivisionError):
        list(cluster.map(lambda n: 1 / n, [0]))


def test_wrong_ways_to_connect():
    with (
        pytest.raises(UsageError, match="only one"),
        connect(ClusterSettings(workers=1, client=shared_client())),
    ):
        pass
    with pytest.raises(UsageError, match="1 or more"), connect(ClusterSettings(workers=0)):
        pass
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        pytest.raises(QmfdistError, match=f"cannot connect.*{address}"),
        connect(ClusterSettings(scheduler=address, wait=1)),
    ):
        pass


@pytest.fixture
def dask_command(tmp_path):
    """Start `dask scheduler` or `dask worker`, on loopback, until the test ends."""

    def start(python, *arguments):
        where = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen([python, "-m", "dask", *arguments, *where], cwd=tmp_path)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield start


def test_a_scheduler_that_starts_late_is_waited_for(dask_command, monkeypatch, caplog):
    monkeypatch.setattr(client_module, "_DIAL_SECONDS", 1)
    port = free_port()

    def start_late():
        wait_until(lambda: "No scheduler answers" in caplog.text)
        dask_command(sys.executable, "scheduler", "--port", str(port))
        dask_command(sys.executable, "worker", f"tcp://127.0.0.1:{port}", "--no-nanny")

    with ThreadPoolExecutor(1) as pool:
        pool.submit(start_late)
        with connect(ClusterSettings(scheduler=f"tcp://127.0.0.1:{port}")) as cluster:
            assert list(cluster.map(abs, [-1, -2])) == [1, 2]


def test_an_adaptive_cluster_starts_a_worker_whenever_the_job_needs_one(tmp_path):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, host="127.0.0.1", **quiet) as adaptive,
        Client(adaptive, set_as_default=False) as client,
    ):
        scaling = adaptive.adapt(minimum=0, maximum=1, interval="100ms", wait_count=5)

        def idle_until_it_has_none(stage, done, *_):
            if stage == "compressing" and not done:
                wait_until(lambda: not client.nthreads())

        src = write_photos(tmp_path / "in", 6)
        assert make_store(src, tmp_path / "out", client=client, progress=idle_until_it_has_none).images == 6
        wait_until(lambda: not adaptive.workers)  # older Dasks hang if they are closed while they scale
        scaling.stop()


@pytest.mark.filterwarnings("ignore:Mismatched versions")
def test_another_python_may_be_the_scheduler_and_is_refused_as_a_worker(dask_command):
    other = TOOLS / "newest/bin/python"
    if Path(sys.prefix).resolve().parent == (TOOLS / "newest").resolve().parent:
        pytest.skip("the development environment runs this, with this one as the other")
    if not other.exists():
        lacking("a second version of Python")
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    dask_command(other, "scheduler", "--port", str(port))
    ours = dask_command(sys.executable, "worker", address, "--no-nanny")
    refusal = rf"runs Python 3\.\d+, and the driver Python 3\.{sys.version_info.minor}; use the same"
    with connect(ClusterSettings(scheduler=address)) as cluster:
        assert list(cluster.map(lambda n: n + 1, [1])) == [2]
        ours.kill()
        late = dask_command(other, "worker", address, "--no-nanny")
        with pytest.raises(QmfdistError, match=refusal):
            list(cluster.map(lambda n: n + 1, [1]))
    with pytest.raises(QmfdistError, match=refusal), connect(ClusterSettings(scheduler=address)):
        pass
    assert late.poll() is None
