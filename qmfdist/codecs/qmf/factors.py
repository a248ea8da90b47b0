"""One image on its way to a bitstream: its header, its unrounded U, sweeps of descent, and the code."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.qmf import allocation, ans, colour, descent, trellis
from qmfdist.codecs.qmf.analysis import Basis, analyse, basis_of, coarsen
from qmfdist.codecs.qmf.goals import GOALS, Goal
from qmfdist.codecs.qmf.header import FULL, GREY, HALVED, MAX_SIDE, Header, step_at
from qmfdist.codecs.qmf.layout import (
    EXPECTATIONS,
    LENGTH_BYTES,
    PLAIN_GRADE,
    RANK_FAMILIES,
    SCAN,
    STATES,
    TILE,
    TILE_SIDE,
    Array,
    blank,
)
from qmfdist.codecs.qmf.model import Model
from qmfdist.codecs.qmf.steps import column_steps
from qmfdist.errors import UsageError

_FIRST_COLUMN_WEIGHT = 1.3  # its errors also spoil the predictions of later patches
_FULL_CHROMA_QUALITY = 80  # from here on always, since a sample can miss a small coloured detail


class _Tables(NamedTuple):
    costs: Array
    writer: Array
    whole: Basis
    halved: Basis


@lru_cache(maxsize=8)
def _tables(model: Model) -> _Tables:
    costs = blank(descent.COSTS)
    costs["lengths"] = lengths = coarsen(ans.code_lengths(model["frequencies"], descent.NUMBERS))
    costs["levels"], costs["rates"] = trellis.option_tables(lengths)
    tables = model.derived["tables"][0, : RANK_FAMILIES * EXPECTATIONS] // STATES
    costs["contexts"] = trellis.contexts_of(tables)
    wave = model["wave"]
    return _Tables(
        costs, ans.writer_tables(model["frequencies"]), basis_of(wave, False), basis_of(wave, True)
    )


def _basis(model: Model, plane: int, chroma: int) -> Basis:
    return _tables(model).halved if plane and chroma == HALVED else _tables(model).whole


def _planes(model: Model, goal: Goal, head: Header) -> Array:
    planes, (steps, blurred) = _unstepped(model, head.chroma).copy(), np.empty((2, 3, 64), np.int32)
    column_steps(model["steps"], head.chroma, head.step, head.tilt, head.chroma_step, steps)
    # An error weighs as it would if the steps had only the rest of the tilt.
    rest = round(head.tilt * (1 - goal.blur))
    column_steps(model["steps"], head.chroma, head.step, rest, head.chroma_step, blurred)
    weights = planes["weights"] * np.square(blurred / head.step) / goal.price
    weights[:, 0] *= _FIRST_COLUMN_WEIGHT
    planes["weights"], planes["steps"] = weights, steps
    return planes


@lru_cache(maxsize=16)
def _unstepped(model: Model, chroma: int) -> Array:
    """The planes but for their steps. `weights` holds the squared norm of each atom."""
    planes = blank(descent.PLANE, 3)
    for plane in range(3):
        gram = _basis(model, plane, chroma).gram
        norms = np.outer(np.diag(gram[1]), np.diag(gram[1])).ravel()
        planes[plane] = gram.reshape(3, 64), 1 / norms, norms[SCAN], 0
    return planes


class Factors:
    """`exact` and `rounded` hold each plane's U in 16ths, as rows × columns of patches × 64 frequencies."""

    def __init__(
        self,
        model: Model,
        pixels: Pixels,
        quality: float,
        chroma: int | None = None,
        grain: bool = False,
        goal: Goal = GOALS["models"],
    ) -> None:
        height, width, _ = pixels.shape
        if max(height, width) > MAX_SIDE:
            raise UsageError(f"qmf takes at most {MAX_SIDE:,} pixels a side, not {width}×{height}")
        pixels = np.ascontiguousarray(pixels).view()
        pixels.flags.writeable = False  # on this view only: one compiled signature serves every array
        plan = allocation.plan_for(pixels, quality, goal)
        step, turn = step_at(quality + plan.shift), 0
        if colour.is_grey(pixels):
            chroma = GREY
        else:
            turn, detail = colour.survey(pixels)
            fine = quality >= _FULL_CHROMA_QUALITY or detail > goal.full_chroma * step * step / 65536
            chroma = chroma or (FULL if fine else HALVED)
        axes = colour.matrix(turn)
        self.exact = tuple(
            analyse(pixels, axes[:, plane], _basis(model, plane, chroma))
            if chroma != GREY or not plane
            else np.empty((0, 0, 64), np.int16)
            for plane in range(3)
        )
        self.rounded = tuple(u.copy() for u in self.exact)  # as in the paper, the start is not rounded
        self.grades, self.worth = self._grade(plan, goal)
        self.header = Header(
            height,
            width,
            chroma,
            step,
            plan.tilt,
            plan.chroma_step,
            int((self.grades != PLAIN_GRADE).any()),
            allocation.grain_for(self.exact[0], step, min(height, width), plan.strength * goal.grain)
            if grain
            else 0,
            plan.smoothing,
            round(min(step / 4096, 1) * goal.sharpening),
            round(plan.shift),
            turn,
            model.name,
        )
        self.model, self.goal, self.tile, self._fresh = model, goal, blank(TILE), True

    def _grade(self, plan: allocation.Plan, goal: Goal) -> tuple[Array, Array]:
        if plan.sensitivity is None:
            blocks = [(patches + 1) // 2 for patches in self.exact[0].shape[:2]]
            return np.full(blocks, PLAIN_GRADE, np.int16), np.ones(blocks, np.float32)
        contrast = float(plan.strength * goal.by_contrast)
        return allocation.grade_blocks(self.exact[0], plan.sensitivity, plan.by_guide, contrast)

    def sweep(self, relaxation: float = 1, rows_at_once: int = TILE_SIDE) -> Iterator[Array]:
        """Run one sweep, and give each tile's tokens, or those of fewer rows. They last until the next."""
        head, (rows, columns, _) = self.header, self.exact[0].shape
        planes = _planes(self.model, self.goal, head)
        if relaxation != 1:
            planes["gains"] *= relaxation
        image = descent.Image(
            head.chroma, head.graded, planes, self.exact, self.rounded, self.grades, self.worth
        )
        fresh, self._fresh = self._fresh, False
        tables, work = (self.model.derived, _tables(self.model).costs), blank(descent.WORK)
        work["limits"] = descent.FIRST_LIMITS if fresh else descent.LATER_LIMITS
        tokens = np.empty(
            3 * min(rows, TILE_SIDE) * min(columns, TILE_SIDE) * descent.TOKENS_A_PATCH, np.int32
        )
        for top in range(0, rows, TILE_SIDE):
            for left in range(0, columns, TILE_SIDE):
                descent.start_tile(self.tile)
                for first in range(top, min(top + TILE_SIDE, rows), rows_at_once):
                    span = first, min(first + rows_at_once, rows), left
                    yield tokens[: descent.sweep(tables, image, span, fresh, (self.tile, work), tokens)]

    def descend(self, sweeps: int) -> Iterator[Array]:
        """Run the sweeps, and give the last one's tokens.

        A long run overshoots at first, which shakes U out of poor minima, and falls short at the end.
        """
        *earlier, last = [1.15 - 0.25 * n / (sweeps - 1) if sweeps > 4 else 1 for n in range(sweeps)]
        for relaxation in earlier:
            for _ in self.sweep(relaxation):
                pass
        return self.sweep(last)

    def encode(self, sweeps: int) -> bytes:
        tiles = []
        for tokens in self.descend(sweeps):
            out = np.empty(ans.room_for(len(tokens)), np.uint8)
            tiles.append(out[ans.write_tile(_tables(self.model).writer, tokens, out) :].tobytes())
        lengths = [len(tile).to_bytes(LENGTH_BYTES, "little") for tile in tiles[:-1]]
        return b"".join([self.header.pack(), *lengths, *tiles])
