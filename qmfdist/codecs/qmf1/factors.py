"""One image on its way to a bitstream: its header, its unrounded U, sweeps of descent, and the code."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.qmf1 import ans, colour, context, descent, trellis
from qmfdist.codecs.qmf1.analysis import Basis, analyse, basis_of
from qmfdist.codecs.qmf1.grid import grid_of
from qmfdist.codecs.qmf1.header import FULL, GREY, HALVED, MAX_SIDE, Header, step_at
from qmfdist.codecs.qmf1.layout import SCAN, SEGMENT_ROWS, Array, blank
from qmfdist.codecs.qmf1.model import Model
from qmfdist.errors import UsageError

# Only the encoder knows these, so they may change without a new format.
_LAMBDA = 0.27
"""The squared error that a bit is worth, in δ². PSNR is best at 0.33, and a classifier prefers less."""
_FIRST_COLUMN_WEIGHT = 1.3  # its errors also spoil the predictions of later patches
_CHROMA_WEIGHT = 1.2
_FULL_CHROMA_DETAIL = 0.1
"""Chroma stays whole where the energy of its finest detail passes this, in δ²."""
_FULL_CHROMA_QUALITY = 80  # from here on always, since a sample can miss a small coloured detail


class _Tables(NamedTuple):
    costs: Array
    writer: Array
    whole: Basis
    halved: Basis


@lru_cache(maxsize=8)
def _tables(model: Model) -> _Tables:
    costs = blank(descent.COSTS)
    costs["lengths"] = lengths = ans.code_lengths(model["frequencies"], descent.NUMBERS)
    costs["levels"], costs["rates"] = trellis.option_tables(lengths)
    wave = model["wave"]
    return _Tables(
        costs, ans.writer_tables(model["frequencies"]), basis_of(wave, False), basis_of(wave, True)
    )


def _basis(model: Model, plane: int, chroma: int) -> Basis:
    return _tables(model).halved if plane and chroma == HALVED else _tables(model).whole


@lru_cache(maxsize=64)
def _planes(model: Model, step: int, chroma: int) -> Array:
    planes = blank(descent.PLANE, 3)
    for plane in range(3):
        gram = _basis(model, plane, chroma).gram
        norms = np.outer(np.diag(gram[1]), np.diag(gram[1])).ravel()
        steps = context.column_steps(model.record, step, chroma)[plane]
        weights = norms[SCAN] * (steps / step) ** 2 * (_CHROMA_WEIGHT if plane else 1) / _LAMBDA
        weights[0] *= _FIRST_COLUMN_WEIGHT
        planes[plane] = gram.reshape(3, 64), 1 / norms, weights, steps
    return planes


def _grain(luma: Array, step: int, side: int) -> int:
    """The grain's strength: a share of the step, but no more than a typical patch has of fine detail.

    Charts and clean scans therefore get none. Nor do large images: a classifier sees them scaled down.
    """
    fade = min((512 - side) / 192, 1)
    if fade <= 0:
        return 0
    patches = luma.reshape(-1, 64)
    detail = np.sort(np.abs(patches[:: len(patches) // 200 | 1, SCAN[32:]]).sum(axis=1))
    return round(5 * fade * min(0.075 * step / 256, 2 * int(detail[len(detail) // 2]) / 32 / 16, 2.4))


class Factors:
    """`exact` and `rounded` hold each plane's U in 16ths, as rows × columns of patches × 64 frequencies."""

    def __init__(
        self,
        model: Model,
        pixels: Pixels,
        quality: float,
        chroma: int | None = None,
        grain: bool = False,
        keep_contexts: bool = False,
    ) -> None:
        height, width, _ = pixels.shape
        if max(height, width) > MAX_SIDE:
            raise UsageError(f"qmf takes at most {MAX_SIDE:,} pixels a side, not {width}×{height}")
        pixels = np.ascontiguousarray(pixels).view()
        pixels.flags.writeable = False  # on this view only: one compiled signature serves every array
        step, turn = step_at(quality), 0
        if colour.is_grey(pixels):
            chroma = GREY
        else:
            turn, detail = colour.survey(pixels)
            fine = quality >= _FULL_CHROMA_QUALITY or detail > _FULL_CHROMA_DETAIL * (step / 256) ** 2
            chroma = chroma or (FULL if fine else HALVED)
        self.exact = tuple(
            analyse(pixels, colour.matrix(turn)[:, plane], _basis(model, plane, chroma))
            if chroma != GREY or not plane
            else np.empty((0, 0, 64), np.int16)
            for plane in range(3)
        )
        self.rounded = tuple(u.copy() for u in self.exact)  # as in the paper, the start is not rounded
        strength = _grain(self.exact[0], step, min(height, width)) if grain else 0
        self.model, self.header = model, Header(height, width, chroma, step, strength, turn, model.name)
        self.grid = grid_of(height, width, chroma, keep_contexts)
        self.cells, self.maps = context.new_memory(self.grid)
        self._first = True

    def sweep(self, relaxation: float = 1) -> Iterator[Array]:
        """Run one sweep, and give each segment's tokens. They last until the next are asked for."""
        rows, columns, chroma, _ = self.grid
        tables = self.model.record, self.model.derived, _tables(self.model).costs
        planes, work = _planes(self.model, self.header.step, chroma), blank(descent.WORK)
        if relaxation != 1:
            planes = planes.copy()
            planes["gains"] *= relaxation
        work["limits"] = descent.FIRST_LIMITS if self._first else descent.LATER_LIMITS
        mixed, sums = blank(np.float32, 64 * (columns + 2)), np.empty((2, columns + 32), np.int32)
        scratch = self.cells, self.maps, mixed, sums, work
        tokens = np.empty(3 * min(rows, SEGMENT_ROWS) * columns * descent.TOKENS_A_PATCH, np.int32)
        self._first = False
        for first in range(0, rows, SEGMENT_ROWS):
            span = first, min(first + SEGMENT_ROWS, rows)
            yield tokens[
                : descent.sweep(tables, planes, self.grid, span, self.exact, self.rounded, scratch, tokens)
            ]

    def descend(self, sweeps: int) -> Iterator[Array]:
        """Run the sweeps, and give the last one's tokens.

        A long run overshoots at first, which shakes U out of poor minima, and falls short at the end.
        """
        *earlier, last = np.linspace(1.15, 0.9, sweeps) if sweeps > 4 else [1] * sweeps
        for relaxation in earlier:
            for _ in self.sweep(relaxation):
                pass
        return self.sweep(last)

    def encode(self, sweeps: int) -> bytes:
        parts = [self.header.pack()]
        for tokens in self.descend(sweeps):
            out = np.empty(ans.MAX_TOKEN_BYTES * len(tokens) + 8, np.uint8)
            parts.append(out[ans.write_segment(_tables(self.model).writer, tokens, out) :].tobytes())
        return b"".join(parts)
