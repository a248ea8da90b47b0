"""How a Python process is started on this machine."""

import gc
import os
import subprocess
import sys
from importlib import import_module
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def start_python(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Run a module's `main` on one thread, with this process's import path, out of reach of Ctrl-C."""
    path = [os.path.abspath(entry) for entry in sys.path]
    code = f"import sys; sys.path[:] = {path!a}; from {module} import main; main(*sys.argv[1:])"
    environment = os.environ | _ONE_THREAD | {"NUMBA_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, "-c", code, *arguments], env=environment, **options)


def import_for_good(*modules: str) -> None:
    """What these make lives as long as the process, so no time goes into looking for garbage in it."""
    gc.disable()
    for module in modules:
        import_module(module)
    gc.freeze()
    gc.enable()
