"""The program of a local worker process."""

import os
import shutil
import signal
import sys
import threading

from qmfdist.cluster.machine import import_for_good
from qmfdist.cluster.sandbox import borrow


def main(scratch: str, for_worker: str, for_sandbox: str) -> None:
    """A worker. Its standard input gives the scheduler's address, and closes when the driver ends."""

    if for_sandbox:
        with borrow() as sandbox:
            sandbox.start(*for_sandbox.split(","))
    import_for_good(*filter(None, for_worker.split(",")), "distributed")
    from qmfdist.cluster.client import serve  # last, so that the sandbox loads meanwhile

    def end_with_driver() -> None:
        while os.read(0, 1):
            pass
        shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)

    address = sys.stdin.readline().strip()
    if not address:
        end_with_driver()
    watcher = threading.Thread(target=end_with_driver, daemon=True)
    watcher.start()
    serve(address, scratch)
    watcher.join(1)  # if the scheduler went away with the driver, the watcher is cleaning up
    os.killpg(0, signal.SIGKILL)
