"""Compress, append, repair and overwrite on MinIO, under kills, dropped connections and full disks.

    python tests/soak.py --kills 200 --seed 1

A command that fails is run again, as a user would. Each must end with the bytes that it gave in a calm run.
The seed fixes the order of the faults and the requests between them, but not the processes' timing.
All runs in Linux namespaces of its own: the network is loopback alone, and the disks are small and real.
"""

import argparse
import json
import logging
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from services import FlakyProxy, Minio, free_port, new_bucket
from stores import write_photos

from qmfdist.cluster.client import serve
from qmfdist_cli.main import main as qmfdist

UNSHARE = ["unshare", "--map-root-user", "--net", "--mount-proc", "--pid", "--fork", "--kill-child"]
KILLS = ["driver"] * 5 + ["driver by SIGTERM", "worker", "worker", "encoder", "scheduler", "MinIO"]
FULL_DISKS = ["MinIO's disk", "MinIO's disk", "scratch disk"]
DROPPED = 0.03
"""The share of requests that get no answer, half of one, or a 503."""

# A fork of a process that has imported everything starts in milliseconds, which makes a kill cheap.
FORKS = multiprocessing.get_context("forkserver")


def drive(arguments, log):
    os.dup2(descriptor := os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1)
    os.dup2(descriptor, 2)
    qmfdist(arguments)


def schedule(port):
    import asyncio

    from distributed import Scheduler

    async def run():
        async with Scheduler(host="127.0.0.1", port=port, dashboard_address="127.0.0.1:0") as scheduler:
            await scheduler.finished()

    logging.disable()
    asyncio.run(run())


def work(address, scratch):
    logging.disable()
    try:
        serve(address, scratch)
    finally:
        os._exit(0)


def alone(function, *arguments):
    os.setsid()  # as on a machine of its own
    function(*arguments)


def fork(function, *arguments):
    process = FORKS.Process(target=alone, args=(function, *arguments))
    process.start()
    return process


class Disk:
    def __init__(self, folder, megabytes):
        self.folder, self.ballast = folder, folder / "ballast"
        folder.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "soak", folder], check=True)

    def fill(self):
        with suppress(OSError), self.ballast.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 20))

    def free(self):
        self.ballast.unlink(missing_ok=True)


class Site:
    """MinIO behind a proxy, and a cluster. The proxy strikes while it holds a request."""

    def __init__(self, folder, seed):
        self.folder, self.port = folder, free_port()
        self.disks = {"MinIO's disk": Disk(folder / "minio", 256), "scratch disk": Disk(folder / "tmp", 32)}
        os.environ["TMPDIR"] = str(folder / "tmp")
        self.minio = Minio(folder / "minio")
        self.bucket = new_bucket(self.minio.endpoint)
        self.proxy = FlakyProxy(self.minio.endpoint, self.fate).__enter__()
        self.driver = self.scheduler = None
        self.workers = [None, None]
        self.random, self.network = random.Random(seed), random.Random(seed)
        self.lock, self.counts = threading.Lock(), Counter()
        self.kills_left, self.armed, self.deck, self.struck = 0, False, [], []
        self.draw()

    def draw(self):
        """The next fault, and how many writes, or requests of any kind, come before it."""
        self.deck = self.deck or self.random.sample(KILLS + FULL_DISKS, len(KILLS + FULL_DISKS))
        self.fault, self.writes_only = self.deck.pop(), self.random.random() < 0.7
        self.countdown = 1 + int(self.random.expovariate(1 / (7 if self.writes_only else 30)))

    def fate(self, method, _path):
        with self.lock:
            if not (self.kills_left and self.armed):
                return None
            self.counts["requests"] += 1
            self.countdown -= method in ("PUT", "DELETE", "POST") or not self.writes_only
            if self.countdown <= 0 and self.strike(self.fault):
                self.struck.append(self.fault)
                self.counts[self.fault] += 1
                self.kills_left -= self.fault in KILLS
                self.draw()
            if self.network.random() < DROPPED:
                self.counts["dropped requests"] += 1
                return self.network.choice(["drop", "lost", "cut", 503])
            return None

    def strike(self, fault):
        if fault in self.disks:
            self.disks[fault].fill()
            return True
        if fault == "MinIO":
            self.minio.kill()
            return True
        try:
            victim = psutil.Process(self.victim(fault).pid)
            if fault == "encoder":
                victim = victim.children()[0]
            if victim.status() == psutil.STATUS_ZOMBIE:
                return False
            victim.send_signal(signal.SIGTERM if "SIGTERM" in fault else signal.SIGKILL)
        except (psutil.NoSuchProcess, IndexError):  # it is starting; the next request will do
            return False
        return True

    def victim(self, fault):
        if fault in ("worker", "encoder"):
            return self.network.choice(self.workers)
        return self.scheduler if fault == "scheduler" else self.driver

    def revive(self):
        if self.minio.process.poll() is not None:
            self.disks["MinIO's disk"].free()
            self.minio.start()
        if not (self.scheduler and self.scheduler.is_alive()):
            self.scheduler = fork(schedule, self.port)
        for slot, worker in enumerate(self.workers):
            if not (worker and worker.is_alive()):
                self.workers[slot] = fork(work, f"tcp://127.0.0.1:{self.port}", str(self.folder / "dask"))

    def attempt(self, arguments):
        """Run a command once, and say whether it finished."""
        log, deadline, self.struck = self.folder / "log", time.monotonic() + 600, []
        where = [f"--scheduler=tcp://127.0.0.1:{self.port}", *self.bucket.flags]
        where += ["--storage-option", f"endpoint_url={self.proxy.endpoint}"]
        self.revive()
        self.driver = fork(drive, ["compress", *arguments, *where], log)
        self.armed = True
        while self.driver.is_alive():
            assert time.monotonic() < deadline, f"it hangs after {self.struck}:\n{log.read_text()}"
            self.revive()
            self.driver.join(0.2)
        with self.lock:  # a killed driver's tasks go on, and must not strike between two commands
            self.armed = False
        if set(self.struck) & set(self.disks):
            for disk in self.disks.values():
                disk.free()
            time.sleep(1.5)  # MinIO remembers its free space for a second
        code, printed = self.driver.exitcode, log.read_text()
        self.counts["runs"] += 1
        print(f"exit {code} after {self.struck}: {printed.splitlines()[-1:]}", file=sys.stderr, flush=True)
        # A job outlives dropped connections, its workers and their encoders.
        unexplained = "Traceback" in printed or "error: [Errno" in printed
        if unexplained or (code and set(self.struck) <= {"worker", "encoder"}):
            print(printed, file=sys.stderr, flush=True)
            self.counts["bad endings"] += 1
            assert self.counts["bad endings"] < 20
        return code == 0

    def finish(self, arguments):
        while not self.attempt(arguments):
            pass
        self.revive()

    def contents(self, store):
        paths = self.bucket.fs.find(store)
        return {path.split("/", 2)[2]: data for path, data in self.bucket.fs.cat(paths).items()}


def upload_source(site, name, first):
    folder = write_photos(site.folder / name, 16, first=first)
    for image in folder.rglob("*.png"):
        image.with_suffix(".txt").write_text(f"Photo {image.stem} of a {image.parent.name}.")
    (folder / f"README-{name}.md").write_text(name)
    return site.bucket.upload(folder, name)


def life_of_a_store(site, store, sources, codec):
    """Each command's name, and the store's bytes after it."""
    settings = ["--codec", codec, "--shard-size=4"]
    steps = {
        "compress": [sources[0], store, *settings],
        "append": [sources[1], store, "--append"],
        "repair": [sources[1], store, "--repair"],
        "overwrite": [sources[0], store, *settings, "--quality=30", "--overwrite"],
    }
    for name, arguments in steps.items():
        if name == "repair":
            site.bucket.fs.rm_file(f"{store}/shards/5/c.0")
            site.bucket.fs.pipe(
                {f"{store}/{key}": b"junk" for key in ("zarr.json", "fields/6/c.0", "label/c.0")}
            )
        site.finish(arguments)
        yield name, site.contents(store)


def soak(folder, kills, seed, codec):
    FORKS.set_forkserver_preload(["soak_preload"])
    site = Site(folder, seed)
    sources = [upload_source(site, "first", 0), upload_source(site, "second", 100)]
    calm = dict(life_of_a_store(site, f"{site.bucket.url}/calm", sources, codec))
    assert calm["append"] == calm["repair"] and len({calm[name]["zarr.json"] for name in calm}) == 3
    site.counts.clear()
    site.kills_left = kills
    while site.kills_left:
        store = f"{site.bucket.url}/store-{site.counts['commands']}"
        for name, found in life_of_a_store(site, store, sources, codec):
            differing = sorted(key for key in found | calm[name] if found.get(key) != calm[name].get(key))
            assert not differing, f"after {name}, {store} differs from the calm run in {differing}"
            site.counts["commands"] += 1
    return site.counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--codec", default="jpeg")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not args.inside:
        # The fork server takes its import path from here.
        paths = [str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        with tempfile.TemporaryDirectory() as folder:
            sys.exit(subprocess.call([*UNSHARE, sys.executable, *sys.argv, "--inside", folder]))
    for command in ("ip link set lo up", "ip address add 127.0.0.2/8 dev lo"):
        subprocess.run(command.split(), check=True)
    counts = soak(args.inside, args.kills, args.seed, args.codec)
    print(json.dumps(counts, sort_keys=True), flush=True)
    assert not counts["bad endings"], "a run did not explain its failure, or failed for too little; see above"


if __name__ == "__main__":
    import traceback

    try:
        main()
    except Exception:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)  # as the first process of its namespace, it takes all others with it
