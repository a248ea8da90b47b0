"""Draws the paper's factor maps: each column of U as a picture of the patches, with its column of V."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure
from numpy.typing import NDArray

from qmfdist.codecs import decode, get_codec
from qmfdist.codecs.api import encode_at
from qmfdist.codecs.base import Pixels
from qmfdist.codecs.error import psnr
from qmfdist.codecs.paper import bitstream
from qmfdist.errors import UsageError
from qmfdist.reports.figures import save_figure
from qmfdist.reports.page import figure

DEFAULT_QUALITY = 10
MOST_SHOWN = 12
"""Columns of each plane. Later ones look like noise."""

_ACROSS = 4
_V_WIDTH = 0.28  # beside a map of U

Maps = tuple[NDArray[np.float32], NDArray[np.float32]]


def factor_maps(data: bytes) -> dict[str, Maps]:
    """For each plane, U as R × patches down × patches across, and V as R patches (× 3 for RGB)."""
    content = bitstream.read(data)
    layout = content.layout
    names, channels = (["RGB"], (3,)) if layout.rgb else (["Y", "Cb", "Cr"], ())
    return {
        name: (
            u.values().reshape(-1, grid.down, grid.across),
            v.values().reshape(-1, layout.patch, layout.patch, *channels),
        )
        for name, grid, (u, v) in zip(names, layout.grids(), content.factors, strict=True)
    }


def draw_factors(
    pixels: Pixels, output: Path, name: str, options: dict[str, Any], quality: float | None, bpp: float | None
) -> dict[str, Any]:
    if name not in ("qmf-paper", "svd"):
        raise UsageError(
            f"factor maps are those of qmf-paper and svd, which factorise each image, not {name}"
        )
    codec = get_codec(name, **options)
    if options.get("patch", True) is None:
        raise UsageError("factor maps need patches: without them, a column of U is a line and not a picture")
    data, reached = encode_at(codec, pixels, DEFAULT_QUALITY if quality is bpp is None else quality, bpp)
    decoded, maps = decode(data), factor_maps(data)
    score = psnr(pixels, decoded)

    aspect = min(max(pixels.shape[0] / pixels.shape[1], 0.3), 1.5)
    row = 12 / _ACROSS / (1 + _V_WIDTH) * aspect + 0.3
    heights = [
        4.2 * aspect,
        *(row * math.ceil(len(u[:MOST_SHOWN]) / _ACROSS) + 0.3 for u, _ in maps.values()),
    ]
    with figure(12, sum(heights)) as plot:
        cells = plot.add_gridspec(len(heights), height_ratios=heights)
        top, *bands = (plot.add_subfigure(cells[i]) for i in range(len(heights)))
        left, right = top.subplots(1, 2)
        _show(left, pixels, "Original")
        _show(right, decoded, f"{name} at quality {reached.quality:g}: {reached.bpp:.3f} bpp, {score:.2f} dB")
        for band, (plane, pair) in zip(bands, maps.items(), strict=True):
            _draw_plane(band, plane, pair)
        save_figure(plot, output)
    ranks = {plane: len(u) for plane, (u, _) in maps.items()}
    return {"codec": name, "quality": reached.quality, "bpp": reached.bpp, "psnr": score, "ranks": ranks}


def _draw_plane(band: SubFigure, plane: str, maps: Maps) -> None:
    u, v = maps
    shown = min(len(u), MOST_SHOWN)
    title = f"{plane}, rank {len(u)}" + (f": the first {shown} columns" if shown < len(u) else "")
    band.suptitle(title, x=0.005, ha="left", fontweight="bold")
    cells = band.add_gridspec(math.ceil(shown / _ACROSS), 2 * _ACROSS, width_ratios=[1, _V_WIDTH] * _ACROSS)
    for r in range(shown):
        sign = -1 if v[r].sum() < 0 else 1  # a pair's sign is arbitrary: this one shows no negatives
        _show(band.add_subplot(cells[2 * r]), _stretched(sign * u[r]), f"U {r + 1}")
        _show(band.add_subplot(cells[2 * r + 1]), _stretched(sign * v[r]), f"V {r + 1}")


def _stretched(values: NDArray[np.float32]) -> NDArray[np.float32]:
    spread = np.ptp(values)
    return (values - values.min()) / spread if spread else np.full_like(values, 0.5)


def _show(axes: Any, picture: NDArray[Any], title: str) -> None:
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
