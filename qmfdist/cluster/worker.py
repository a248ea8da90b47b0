"""What runs on a worker around every task: the version check, and the function's cache."""

import functools
import pickle
import sys
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle

from qmfdist.cluster import notices
from qmfdist.codecs import compiling
from qmfdist.errors import QmfdistError
from qmfdist.store.layout import FORMAT_VERSION

PROTOCOL = 1
"""Rises whenever the driver and the workers of two releases could misunderstand each other."""


_CHECKED_CALL = """
import importlib, socket, sys

def call(expected_python, expected_release, function, item):
    where = f"a worker on {socket.gethostname()} ({sys.executable})"
    python = "{}.{}".format(*sys.version_info)
    if python != expected_python:
        advice = "use the same version on both"
        return f"{where} runs Python {python}, and the driver Python {expected_python}; {advice}"
    try:
        module = importlib.import_module("qmfdist.cluster.worker")
    except ImportError as error:
        return f"{where} cannot import qmfdist ({error}); install the driver's release on every worker"
    release = f"{module.FORMAT_VERSION}.{module.PROTOCOL}"
    if release != expected_release:
        return (
            f"{where} has a qmfdist with format version {release}, and the driver has "
            f"{expected_release}; install the same release on both"
        )
    return module.run(function, item)
"""


def task(function: object, item: bytes) -> tuple[Callable[..., bytes | str], str, dict[str, object]]:
    """What Dask runs, and its arguments. That gives a pickled result, or a worker's reason to refuse.

    The check travels as text. A function would travel either by name, and then the scheduler would need
    qmfdist, or as bytecode, which crashes another version of Python before it can say so.
    """
    python, release = "{}.{}".format(*sys.version_info), f"{FORMAT_VERSION}.{PROTOCOL}"
    expression = f"exec(source, scope := {{}}) or scope['call']({python!r}, {release!r}, function, item)"
    return eval, expression, {"source": _CHECKED_CALL, "function": function, "item": item}


def run(function: bytes, item: bytes) -> bytes:
    """The result and the error, pickled. Dask would log a failed task's arguments, which hold credentials."""
    compiling.send_to(notices.tell_driver)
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
