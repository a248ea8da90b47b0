"""The job on a cluster as users start one: `dask scheduler` and `dask worker`, over TLS."""

import os
import shutil
import subprocess
from pathlib import Path

import dask
import pytest
from distributed import Client, Security
from services import BIN, SECRET, free_port, listening, new_bucket, wait_until
from stores import make_store, samples, write_photos

import qmfdist
from qmfdist import QmfdistError

pytestmark = pytest.mark.slow

FAULTS = Path(__file__).parents[2] / "faults"


class Site:
    """Each process has a working folder of its own."""

    def __init__(self, folder):
        self.folder, self.processes, self.port = folder, [], free_port()
        self.address = f"tls://127.0.0.1:{self.port}"
        keys = Security.temporary()
        (folder / "cert.pem").write_text(keys.tls_ca_file)
        (folder / "key.pem").write_text(keys.tls_client_key)
        self.config = {"distributed.comm.require-encryption": True}
        self.config["distributed.comm.tls.ca-file"] = str(folder / "cert.pem")
        for role in ("scheduler", "worker", "client"):
            for part in ("cert", "key"):
                self.config[f"distributed.comm.tls.{role}.{part}"] = str(folder / f"{part}.pem")
        names = {key: "DASK_" + key.replace(".", "__").replace("-", "_").upper() for key in self.config}
        self.env = os.environ | {names[key]: str(value) for key, value in self.config.items()}

    def start(self, *arguments, faults="", **env):
        home = self.folder / str(len(self.processes))
        home.mkdir()
        env = self.env | {"PYTHONPATH": str(FAULTS), "FAULTS": faults, "TMPDIR": str(home)} | env
        where = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [BIN / "dask", *arguments, *where]
        with open(home / "log", "wb") as log:
            self.processes.append(subprocess.Popen(command, cwd=home, env=env, stderr=log))
        return self.processes[-1]

    def worker(self, **options):
        return self.start("worker", self.address, "--nthreads", "1", "--no-nanny", **options)

    def stop(self, first):
        for process in self.processes[first:]:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.start("scheduler", "--protocol", "tls", "--port", str(site.port), faults="missing=1")
    try:
        wait_until(lambda: listening(site.port))
        yield site
    finally:
        site.stop(0)


@pytest.fixture
def site(scheduler):
    with dask.config.set(scheduler.config), Client(scheduler.address, set_as_default=False) as watcher:
        yield scheduler
        scheduler.stop(1)
        wait_until(lambda: not watcher.nthreads())


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("in"), 60)


def run(site, src, store, **options):
    return qmfdist.compress(src, store, codec="jpeg", scheduler=site.address, **options)


def test_workers_join_and_leave_in_mid_job_on_s3(site, src, tmp_path):
    bucket = new_bucket()
    source, store = bucket.upload(src, "in"), f"{bucket.url}/out"
    job = subprocess.Popen(
        [BIN / "qmfdist", "compress", source, store, "--codec", "jpeg", "--scheduler", site.address],
        env=site.env | bucket.env,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    )
    assert "no worker" in job.stderr.readline()
    for leave in (subprocess.Popen.kill, subprocess.Popen.terminate):
        enough = len(bucket.fs.glob(f"{store}/shards/*/c.0")) + 2
        worker = site.worker(faults="images=0.1", **bucket.env)
        wait_until(lambda: len(bucket.fs.glob(f"{store}/shards/*/c.0")) >= enough)  # noqa: B023
        leave(worker)
    site.worker(**bucket.env)
    _, err = job.communicate()
    assert job.returncode == 0, err
    make_store(src, tmp_path / "local")
    assert samples(store, storage_options=bucket.options) == samples(tmp_path / "local")


@pytest.mark.parametrize(
    ("faults", "message"),
    [("missing=1", "cannot import qmfdist"), ("format=9", "format version 9"), ("encoder=1", "fingerprint")],
)
def test_a_worker_that_differs_fails_the_job(site, src, tmp_path, faults, message):
    site.worker(faults=faults)
    with pytest.raises(QmfdistError, match=message):
        run(site, src, tmp_path / "out")
    assert not list(tmp_path.glob("out/shards/*/c.0"))


def test_a_worker_that_cannot_see_the_source_or_the_store(site, src, tmp_path, monkeypatch):
    site.worker()
    monkeypatch.chdir(src)
    with pytest.raises(QmfdistError, match="cannot see the source"):
        run(site, "/proc/self/cwd", tmp_path / "out")  # another folder in each process
    monkeypatch.chdir(tmp_path)
    shutil.make_archive("photos", "tar", src)
    with pytest.raises(QmfdistError, match="cannot see the source"):
        run(site, "/proc/self/cwd/*.tar", tmp_path / "out")
    with pytest.raises(QmfdistError, match="cannot see the store"):
        run(site, src, "/proc/self/cwd/out")


def test_a_failing_task_leaves_no_secret_in_a_log(site, tmp_path):
    site.worker()
    (tmp_path / "bad.jpg").write_bytes(b"junk")
    with pytest.raises(QmfdistError, match="max-errors"):
        run(site, tmp_path / "bad.jpg", tmp_path / "out", max_errors=0, storage_options={"secret": SECRET})
    logs = "".join(path.read_text() for path in site.folder.glob("*/log"))
    assert "Registered to" in logs and SECRET not in logs


def test_no_worker_is_a_wait_and_then_an_error(site, src, tmp_path, caplog):
    with pytest.raises(QmfdistError, match=r"no worker joined.*0\.3 s"):
        run(site, src, tmp_path / "out", wait=0.3)
    assert "Waiting up to 0.3 s" in caplog.text and not (tmp_path / "out").exists()


def test_without_the_certificates_there_is_no_way_in(scheduler, src, tmp_path):
    with pytest.raises(QmfdistError, match="TLS"):
        run(scheduler, src, tmp_path / "out", wait=1)


def test_losing_every_worker_in_mid_job_is_a_wait_and_then_an_error(site, src, tmp_path):
    worker = site.worker(faults="images=0.05")
    with Client(site.address, set_as_default=False) as watcher:
        watcher.wait_for_workers(1)
    with pytest.raises(QmfdistError, match="no worker joined"):
        run(
            site,
            src,
            tmp_path / "out",
            wait=1,
            progress=lambda *at: at[0] == "compressing" and at[1] and worker.kill(),
        )
