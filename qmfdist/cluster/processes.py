"""Local worker processes: they never import `__main__`, are replaced if they die, and end with the driver."""

import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from qmfdist.cluster.machine import start_python
from qmfdist.errors import QmfdistError
from qmfdist.storage.locks import flock

_SCRATCH_PREFIX = "qmfdist-workers-"
_FAILED_STARTS = 3


class HeadStart(NamedTuple):
    """Modules that a worker, and a sandbox of its own, import while the driver is still planning."""

    worker: Sequence[str] = ()
    sandbox: Sequence[str] = ()


class LocalWorkers:
    """Starts its processes at once, so that they load while the scheduler starts."""

    def __init__(self, count: int, head_start: HeadStart) -> None:
        if not hasattr(os, "killpg"):
            raise QmfdistError("workers need a POSIX system: use WSL, or give --scheduler a cluster on Linux")
        self._arguments = [",".join(modules) for modules in head_start]
        _remove_abandoned_scratch()
        self.count = count
        self.scratch = tempfile.mkdtemp(prefix=_SCRATCH_PREFIX)
        self._held = os.open(self.scratch, os.O_RDONLY)
        flock(self._held, wait=True)
        self._stopped = threading.Event()
        self._failures = 0
        self._processes = [self._start() for _ in range(count)]
        self._watcher: threading.Thread | None = None

    def join(self, address: str) -> None:
        """Send the workers to a scheduler, and keep up their number."""
        for process in self._processes:
            _tell(process, address)
        self._watcher = threading.Thread(target=self._replace_dead, args=(address,), daemon=True)
        self._watcher.start()

    @property
    def keep_failing(self) -> bool:
        return self._failures >= _FAILED_STARTS * self.count

    def stop(self) -> None:
        self._stopped.set()
        if self._watcher:
            self._watcher.join()
        while self._processes:
            _kill(self._processes.pop())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.scratch, ignore_errors=True)
        os.close(self._held)

    def _start(self) -> "subprocess.Popen[bytes]":
        # Standard output is the driver's alone, since it may carry JSON.
        return start_python(
            "qmfdist.cluster.local_worker",
            self.scratch,
            *self._arguments,
            stdin=subprocess.PIPE,
            stdout=2,
            start_new_session=True,
        )

    def _replace_dead(self, address: str) -> None:
        while not self._stopped.wait(0.1):
            for slot, process in enumerate(self._processes):
                if process.poll() is not None:
                    self._failures += process.returncode > 0  # not a signal, but an error of its own
                    _kill(process)
                    self._processes[slot] = self._start()
                    _tell(self._processes[slot], address)


def _tell(process: "subprocess.Popen[bytes]", address: str) -> None:
    assert process.stdin
    with suppress(BrokenPipeError):
        os.write(process.stdin.fileno(), f"{address}\n".encode())


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End a worker and its children, which share its process group."""
    assert process.stdin
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    process.stdin.close()


def _remove_abandoned_scratch() -> None:
    """A live driver holds a lock on its folder. A new folder may be unlocked still, but is empty."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_SCRATCH_PREFIX}*"):
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                started = os.listdir(descriptor) or time.time() - os.fstat(descriptor).st_mtime > 1
                if started and flock(descriptor, wait=False):
                    shutil.rmtree(folder)
            finally:
                os.close(descriptor)
