"""Shrink image datasets with integer matrix factorization, and see what it costs a classifier.

Each public name is imported on first use, so that importing the package costs almost nothing.
Importing it lets Pillow open and save `.qmf` files.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qmfdist.codecs.qmf import plugin as _plugin
from qmfdist.errors import DecodeError, QmfdistError, UsageError

if TYPE_CHECKING:
    from qmfdist.api import audit, compress, tune
    from qmfdist.codecs.api import encode
    from qmfdist.codecs.registry import decode
    from qmfdist.loading.loader import BatchLoader
    from qmfdist.store.reader import open

__version__ = "0.1.0"
__all__ = [
    "BatchLoader",
    "DecodeError",
    "QmfdistError",
    "UsageError",
    "audit",
    "compress",
    "decode",
    "encode",
    "open",
    "tune",
]

_HOMES = {
    "BatchLoader": "qmfdist.loading.loader",
    "audit": "qmfdist.api",
    "tune": "qmfdist.api",
    "compress": "qmfdist.api",
    "open": "qmfdist.store.reader",
    "decode": "qmfdist.codecs.registry",
    "encode": "qmfdist.codecs.api",
}

_plugin.register()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
