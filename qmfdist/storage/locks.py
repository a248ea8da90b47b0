"""Locks between processes, also where the platform or the file system has no `flock`."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PATIENCE = 60.0
"""Seconds after which a marker file counts as left behind by a process that died."""


def flock(descriptor: int, *, wait: bool) -> bool:
    """Lock an open file, or give False where there are no locks. BlockingIOError says that it is taken."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except (ImportError, OSError):
        return False
    return True


@contextmanager
def taking_turns(path: Path) -> Iterator[None]:
    """One process at a time. Without `flock`, a slow holder may be overtaken, so this only saves work."""
    with path.open("ab") as file:
        if not flock(file.fileno(), wait=True):
            with _marked(path.with_name(f"{path.name}.held")):
                yield
            return
        import fcntl

        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough if a worker was forked meanwhile


@contextmanager
def _marked(marker: Path) -> Iterator[None]:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            marker.touch(exist_ok=False)
            break
        except (FileExistsError, PermissionError):  # the latter on Windows, while it is being deleted
            with suppress(OSError):
                if time.time() - marker.stat().st_mtime > PATIENCE:
                    marker.unlink()
            if time.monotonic() > deadline:  # the file server's clock may be ahead
                break
            time.sleep(0.01)
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(marker)
