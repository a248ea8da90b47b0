"""Self-contained HTML pages: no script, nothing fetched, and every value escaped."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from os import PathLike
from typing import TYPE_CHECKING

import jinja2
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.storage.outputs import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ["#2563eb", "#ea580c", "#059669", "#9333ea", "#dc2626", "#0891b2", "#a16207", "#64748b"]

_STYLE = {
    "axes.edgecolor": "#94a3b8",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": "#334155",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 10,
    "grid.color": "#e8edf3",
    "legend.frameon": False,
    "svg.hashsalt": "qmfdist",  # the same figure gives the same bytes
    "text.parse_math": False,  # a $ in a name is a $
    "xtick.color": "#475569",
    "ytick.color": "#475569",
}


@contextmanager
def figure(width: float = 5.2, height: float = 3.2) -> Iterator[Figure]:
    """A figure in the pages' style, in inches. Draw on it and call `figure_uri` inside the block."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    with matplotlib.rc_context(_STYLE | {"axes.prop_cycle": cycler(color=COLOURS)}):  # type: ignore[arg-type]
        yield Figure(figsize=(width, height), layout="constrained")


def figure_uri(plot: Figure) -> str:
    """The figure as the `src` of an <img>."""
    buffer = io.BytesIO()
    plot.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return _data_uri("image/svg+xml", buffer.getvalue())


def image_uri(pixels: Pixels) -> str:
    """The pixels as the `src` of an <img>, without loss: a page must add no artefacts of its own."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG")
    return _data_uri("image/png", buffer.getvalue())


def write_page(path: str | PathLike[str], template: str, **values: object) -> None:
    """Fill a template of templates/, which extends page.html, and write it."""
    with replacing(path) as file:
        file.write(render(template, **values))


def render(template: str, **values: object) -> str:
    """The HTML of a template: a page, or a part of one."""
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qmfdist.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["version"] = version("qmfdist")
    return environment


def _data_uri(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
