"""What runs on a worker around every task: the version check, and the function's cache."""

import functools
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle

from qmfdist.errors import QmfdistError
from qmfdist.store.layout import FORMAT_VERSION

PROTOCOL = 1
"""Rises whenever the driver and the workers of two releases could misunderstand each other."""


def entry_point() -> Callable[[bytes, bytes], bytes | str]:
    """The function that Dask runs. It returns a pickled result, or its reason to refuse.

    It is a closure over plain values, so it is pickled whole: the scheduler needs no qmfdist, and a
    worker without one can say so.
    """
    expected = (FORMAT_VERSION, PROTOCOL)

    def qmfdist_task(function: bytes, item: bytes) -> bytes | str:
        import importlib
        import socket
        import sys

        where = f"a worker on {socket.gethostname()} ({sys.executable})"
        try:
            module = importlib.import_module("qmfdist.cluster.worker")
        except ImportError as error:
            return f"{where} cannot import qmfdist ({error}); install the driver's release on every worker"
        found = (module.FORMAT_VERSION, module.PROTOCOL)
        if found != expected:
            return (
                f"{where} has a qmfdist with format version {found[0]}.{found[1]}, and the driver has "
                f"{expected[0]}.{expected[1]}; install the same release on both"
            )
        result: bytes = module.run(function, item)
        return result

    return qmfdist_task


def run(function: bytes, item: bytes) -> bytes:
    """The result and the error, pickled. Dask would log a failed task's arguments, which hold credentials."""
    try:
        answer: bytes = cloudpickle.dumps((_load(function)(pickle.loads(item)), None))
    except Exception as error:
        if not isinstance(error, QmfdistError):
            error.add_note(f"On the worker:\n{traceback.format_exc()}")
        try:
            pickle.loads(answer := cloudpickle.dumps((None, error)))
        except Exception:
            answer = cloudpickle.dumps((None, RuntimeError("".join(traceback.format_exception(error)))))
    return answer


@functools.lru_cache(maxsize=2)
def _load(function: bytes) -> Any:
    """One function object serves all the tasks of a map, so what it opens or loads is kept."""
    return pickle.loads(function)
