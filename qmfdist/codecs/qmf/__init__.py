"""The default codec: X ≈ U Vᵀ with one V for all images, and U chosen by error + λ·bits.

docs/qmf-format.md specifies the bytes. In the order of the pipeline:

    encoder   `factors` runs `allocation` (with `goals` and `guide`), `colour`, `analysis`, `descent`
              (with `trellis` and `tokens`) and `ans`
    decoder   `decoder` runs `parsing` (with `ans`), `synthesis` and `rows`
    both      `header`, `layout`, `model`, `recipes`, `steps` and `context`
    models    `fit` and `training` run `waves`, `tables` and `regression`

Version 1 is in `qmfdist.codecs.qmf1`. The names below load on first use, so that the Pillow plugin costs
nothing to register.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qmfdist.codecs.qmf.encoder import Qmf
    from qmfdist.codecs.qmf.header import quality_of, size_of

__all__ = ["Qmf", "quality_of", "size_of"]
_HOMES = {"Qmf": "encoder", "quality_of": "header", "size_of": "header"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value
