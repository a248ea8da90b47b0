"""A figure as a file of its own."""

from __future__ import annotations

from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from qmfdist.errors import UsageError
from qmfdist.storage.outputs import write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNDATED: dict[str, dict[str, None]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}


def check_figure_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _UNDATED:
        raise UsageError(f"cannot write a figure to {path}: the name must end in {', '.join(_UNDATED)}")


def save_figure(plot: Figure, path: Path) -> None:
    check_figure_name(path)
    stream, suffix = BytesIO(), path.suffix.lower()
    plot.savefig(stream, format=suffix[1:], dpi=130, metadata=_UNDATED[suffix])
    write_bytes(path, stream.getvalue())
