"""How kernels are compiled: without the GIL, and cached on disk."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from qmfdist.codecs import compiling

F = TypeVar("F", bound=Callable[..., Any])


class _Compilations(event.Listener):
    """numba sends this event only for what its cache lacks, and for anyone's functions."""

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if getattr(getattr(dispatcher, "py_func", None), "is_qmfdist_kernel", False):
            compiling.announce(compiling.NOTICE if dispatcher.stats.cache_path else compiling.UNCACHED)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Compilations())


@cache
def _digest(folder: Path) -> int:
    files = [*sorted(folder.glob("*.py")), *map(Path(__file__).with_name, ("simd.py", "scaling.py"))]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # numba's cache notices a change to a kernel's own file, but not to the files of what it calls. It is
    # keyed by name too, so a digest of those in the name keeps an upgrade from running stale code.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent):08x}"
    vars(function)["is_qmfdist_kernel"] = True
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function with numba. It checks no bounds."""
    return _compile(function)


def inline(function: F) -> F:
    """Compile a small helper into each kernel that calls it."""
    return _compile(function, forceinline=True)


def lean_kernel(function: F) -> F:
    """A kernel that makes no array, and so pays for no reference counts."""
    return _compile(function, _nrt=False)


def part(function: F) -> F:
    """A piece of a lean kernel. It may take and return vectors, and Python cannot call it."""
    compile_lazily: Any = numba.extending.register_jitable
    return cast(F, compile_lazily(forceinline=True, _nrt=False, error_model="numpy")(function))


def routine(function: F) -> F:
    """A larger piece, which is compiled once and need not be inlined. Python cannot call it either."""
    compile_lazily: Any = numba.extending.register_jitable
    return cast(F, compile_lazily(_nrt=False, error_model="numpy")(function))
