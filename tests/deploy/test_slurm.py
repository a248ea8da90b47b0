"""deploy/slurm.py on a real SLURM of one node, in a network namespace that has only loopback.

That SLURM checks nobody's identity, so nothing outside the namespace may reach it.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from services import lacking, program, wait_until
from stores import make_store, samples, write_photos

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "deploy/slurm.py"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
AuthType=auth/none
CredType=cred/none
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=cpu Nodes={host} MaxTime=05:00:00 Default=YES
PartitionName=down Nodes={host} State=DOWN
"""
# The C library resolves no address on a machine whose only one is 127.0.0.1.
NETWORK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"


class Slurm:
    def __init__(self, folder, stack):
        self.stack, self.env = stack, os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        self.env["PATH"] += ":/usr/sbin"
        host = socket.gethostname().partition(".")[0]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen(["unshare", "--net", "sh", "-c", NETWORK], env=self.env, **pipes)
        self.inside = ["nsenter", f"--net=/proc/{stack.enter_context(holder).pid}/ns/net"]
        if not holder.stdout.readline():
            lacking("the right to make a network namespace")
        for daemon in ("slurmctld", "slurmd"):
            self.start(program(daemon), "-D", cwd=folder)
        stack.callback(self.cancel_all)
        wait_until(lambda: self.ask("sinfo", "--noheader", "--format=%T", "--partition=cpu") == ["idle"], 60)

    def start(self, *command, env=(), **options):
        process = subprocess.Popen([*self.inside, *map(str, command)], env=self.env | dict(env), **options)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def ask(self, *command):
        return subprocess.run(
            [*self.inside, *command], env=self.env, capture_output=True, text=True
        ).stdout.split()

    def queue(self):
        return self.ask("squeue", "--noheader", "--format=%T")

    def cancel_all(self):
        self.ask("scancel", "--user=root")
        wait_until(lambda: not self.queue())


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    for name in ("slurmctld", "slurmd", "sbatch", "unshare", "nsenter", "ip"):
        program(name)
    if os.geteuid():
        pytest.skip("only root can run SLURM")
    with ExitStack() as stack:
        yield Slurm(tmp_path_factory.mktemp("slurm"), stack)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"), 12)


@pytest.fixture
def submit(slurm, photos, tmp_path):
    """Start the script. Whatever happens to it, no job and no key may be left."""

    def start(*options, cwd=tmp_path, **more):
        command = [sys.executable, SCRIPT, "--jobs=2", "--cores=1", "--interface=lo", *options]
        command += ["--", "compress", photos, "store", "--codec=jpeg"]
        return slurm.start(*command, cwd=cwd, stderr=subprocess.PIPE, text=True, **more)

    yield start
    try:
        wait_until(lambda: not slurm.queue() and not list(tmp_path.rglob(".qmfdist-tls-*")), 30)
    finally:
        slurm.cancel_all()


def ending(process):
    errors = process.communicate(timeout=200)[1]
    assert "Traceback" not in errors, errors
    return process.returncode, errors


def test_a_job_runs_on_its_workers_over_tls(submit, photos, tmp_path):
    (folder := tmp_path / "my data; $(exit 1)").mkdir()
    (tmp_path / "sbatch").write_text(
        f'#!/bin/sh\necho Project 4321: 99 hours left\nexec {program("sbatch")} "$@"'
    )
    (tmp_path / "sbatch").chmod(0o755)
    site = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    code, errors = ending(submit("--queue=cpu", "--jobs=1", "--cores=2", cwd=folder, env=site))
    assert code == 0, errors
    make_store(photos, tmp_path / "expected")
    assert samples(folder / "store") == samples(tmp_path / "expected")
    (log,) = folder.glob("slurm-*.out")
    assert f"Submitted SLURM jobs {log.stem.removeprefix('slurm-')}." in errors
    assert "tls://127.0.0.1:" in log.read_text()


@pytest.mark.parametrize(
    ("option", "message"),
    [("--queue=typo", "invalid partition specified: typo"), ("--walltime=09:00:00", "PartitionTimeLimit")],
)
def test_jobs_that_cannot_start_are_an_error_at_once(submit, option, message):
    code, errors = ending(submit(option))
    assert code == 1 and message in errors.rpartition("error: SLURM")[2]


def test_it_stops_when_every_job_has_ended(submit):
    code, errors = ending(submit(env={"DASK_JOBQUEUE__SLURM__PYTHON": "/bin/false"}))
    assert code == 1 and "every SLURM job has ended (FAILED)" in errors


def test_sigterm_while_sbatch_has_not_answered_leaves_nothing(submit, slurm, tmp_path):
    (slow := tmp_path / "sbatch").write_text(f'#!/bin/sh\n{shutil.which("sbatch")} "$@" && sleep 2\n')
    slow.chmod(0o755)
    process = submit("--queue=down", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    wait_until(slurm.queue)
    process.terminate()
    assert ending(process)[0] == 128 + signal.SIGTERM


def test_sigkill_leaves_nothing(submit, slurm, tmp_path):
    process = submit("--queue=down")
    assert "Submitted" in process.stderr.readline() and slurm.queue() == ["PENDING"] * 2
    (private,) = tmp_path.glob(".qmfdist-tls-*")
    assert (private / "key.pem").exists() and private.stat().st_mode & 0o077 == 0
    process.kill()
