"""Run a qmfdist command on workers that SLURM starts.

Install `dask-jobqueue` and `cryptography` beside qmfdist, in an environment that the nodes can see. From a
folder that they can see too, on a login node or in a job of its own:

    python deploy/slurm.py --jobs 8 --cores 16 --queue cpu -- compress /data/train /data/train.zarr

Whatever else your site needs goes in Dask's configuration, under `jobqueue.slurm`.
"""

import argparse
import logging
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import dask
from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Security

from qmfdist.jobs.precompile import precompile
from qmfdist_cli.main import main as qmfdist

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
FIRST_LOOK, LONGEST_PAUSE = 1, 30
"""Seconds between two looks at the queue. The pause grows, to spare the controller."""
NEVER_STARTS = re.compile(r"PartitionConfig|PartitionTimeLimit|BadConstraints|PerJob|NotAllowed")
"""Reasons for waiting that no other job's end will lift."""
JOB_NUMBER = re.compile(r"^(?:Submitted batch job )?(\d+)(?:;\S+| on cluster \S+)?$", re.MULTILINE)
"""A site's own `sbatch` may print other lines, with other numbers."""

# It reads job numbers until this program ends, however that happens, and then clears up.
JANITOR = """trap '' INT TERM HUP PIPE; jobs=$(cat); [ -z "$jobs" ] || scancel $jobs; rm -rf -- "$1" """


class Jobs:
    """The submitted jobs and a private folder. Neither outlives this process, even if it is killed."""

    def __init__(self) -> None:
        self.numbers: list[str] = []
        self.folder = Path.cwd() / f".qmfdist-tls-{uuid.uuid4().hex[:8]}"
        self.failure = ""
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        command = ["sh", "-c", JANITOR, "janitor", self.folder]
        self._janitor = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True)
        self.folder.mkdir(mode=0o700)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_watching()
        self._janitor.communicate()

    def stop_watching(self) -> None:
        self._ended.set()

    def submit(self, script: str) -> None:
        for path in (str(self.folder), sys.executable):  # dask-jobqueue quotes nothing
            script = script.replace(path, shlex.quote(path))
        (file := self.folder / "job.sh").write_text(script)
        with signals_deferred():  # or a job may be queued whose number is never read
            command = ["sbatch", "--parsable", str(file)]
            done = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
            if done.returncode or not (numbers := JOB_NUMBER.findall(done.stdout)):
                sys.exit(f"error: SLURM refused the job:\n{done.stderr.strip() or done.stdout}")
            print(numbers[-1], file=self._janitor.stdin, flush=True)
        self.numbers.append(numbers[-1])

    def end_now(self, signal_number: int, _frame: object) -> None:
        """A signal's handler. An exception could be swallowed, as it is inside numba's compiler."""
        with suppress(OSError, RuntimeError, ValueError):  # the terminal is gone, or we are ending already
            self.__exit__()
            print(f"error: {self.failure}" if self.failure else "Stopped.", file=sys.stderr, flush=True)
        os._exit(1 if self.failure else 128 + signal_number)

    def watch(self) -> None:
        """Stop the main thread once no job is left that could bring a worker."""
        pause: float = FIRST_LOOK
        while not self._ended.wait(pause):
            pause = min(1.3 * pause, LONGEST_PAUSE)
            if (failure := self._hopeless()) and not self._ended.is_set():
                self.failure = failure
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def _hopeless(self) -> str:
        command = ["squeue", "--noheader", "--states=all", "--format=%T|%r", "--jobs", ",".join(self.numbers)]
        done = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
        if done.returncode and "Invalid job id" not in done.stderr:  # the controller may be restarting
            return ""
        jobs = [line.split("|", 1) for line in done.stdout.splitlines()]
        ended = re.compile("BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|OUT_OF_MEMORY|TIMEOUT")
        stuck = [reason for state, reason in jobs if state == "PENDING" and NEVER_STARTS.search(reason)]
        states = [state for state, _ in jobs if ended.match(state)]
        if len(stuck) + len(states) < len(jobs):
            return ""
        if stuck:
            return f"SLURM will never start the jobs ({stuck[0]}); check --walltime, --cores and --memory"
        how = ", ".join(sorted(set(states))) or "no longer listed"
        return f"every SLURM job has ended ({how}); see its log, by default slurm-{self.numbers[0]}.out"


@contextmanager
def signals_deferred() -> Iterator[None]:
    received: list[int] = []
    before = {each: signal.signal(each, lambda number, _: received.append(number)) for each in STOP_SIGNALS}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
        for number in received:
            signal.raise_signal(number)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=positive, default=4, help="SLURM jobs")
    parser.add_argument("--cores", type=positive, default=8, help="workers in each job")
    parser.add_argument("--memory", type=positive, default=2, help="GiB for each worker")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network that the nodes share, such as ib0")
    parser.add_argument("--wait", default="86400", help="seconds that the jobs may stay in the queue")
    parser.add_argument(
        "command", nargs="+", help="after --: compress, audit, tune or compare, with its arguments"
    )
    return parser.parse_args()


def use_tls(folder: Path) -> Security:
    """Other users can reach a node's ports, so all connections use TLS, with a key that only we can read."""
    made = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    member = {"cert": str(certificate), "key": str(key)}
    tls = {"ca-file": str(certificate), "client": member, "scheduler": member, "worker": member}
    dask.config.set({f"distributed.comm.tls.{name}": value for name, value in tls.items()})
    return Security(require_encryption=True)


def run(args: argparse.Namespace, jobs: Jobs) -> None:
    each_job: dict[str, Any] = {
        "job_name": "qmfdist",
        "cores": args.cores,
        "processes": args.cores,  # one thread each
        "memory": f"{args.memory * args.cores}GiB",
        "walltime": args.walltime,
        "queue": args.queue,
        "account": args.account,
        "interface": args.interface,
        "protocol": "tls://",
        "security": use_tls(jobs.folder),
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    try:
        cluster = SLURMCluster(scheduler_options=no_dashboard, **each_job)
    except (RuntimeError, ValueError) as error:
        sys.exit(f"error: the scheduler does not start: {error}")
    with cluster:
        # The cluster's own `scale` submits in the background, where a refusal or a signal goes unseen.
        for number in range(args.jobs):
            jobs.submit(SLURMJob(cluster.scheduler_address, f"job-{number}", **each_job).job_script())
        print(f"Submitted SLURM jobs {', '.join(jobs.numbers)}.", file=sys.stderr)
        if shutil.which("squeue"):
            threading.Thread(target=jobs.watch, daemon=True).start()
        precompile()  # once, instead of on every worker
        try:
            qmfdist([*args.command, "--scheduler", cluster.scheduler_address, "--wait", args.wait])
        finally:
            jobs.stop_watching()
            logging.disable(logging.ERROR)  # a client that was stopped while it connected ends in a traceback


def main() -> None:
    args = parse_arguments()
    if not shutil.which("sbatch"):
        sys.exit("error: there is no sbatch here; run this on a node that can submit SLURM jobs")
    jobs = Jobs()
    try:
        with jobs:
            for each in STOP_SIGNALS:
                if signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
                    signal.signal(each, jobs.end_now)
            run(args, jobs)
    except OSError as error:
        sys.exit(f"error: {error}")
    except SystemExit as ended:
        if jobs.failure and ended.code:
            sys.exit(f"error: {jobs.failure}")
        raise


if __name__ == "__main__":
    main()
