"""The decoder. It works down the image in strips that stay in the cache, with integers only."""

import numpy as np

from qmfdist.codecs.base import Pixels, output_buffer
from qmfdist.codecs.jit import kernel, part
from qmfdist.codecs.qmf1 import ans, colour, context, header, parsing, rows, synthesis
from qmfdist.codecs.qmf1.context import aligned
from qmfdist.codecs.qmf1.grid import Grid, grid_of, planes_in
from qmfdist.codecs.qmf1.header import GREY, HALVED
from qmfdist.codecs.qmf1.layout import SEGMENT_ROWS, Array, Record
from qmfdist.codecs.qmf1.maps import VALUES
from qmfdist.codecs.qmf1.model import Model, load
from qmfdist.codecs.qmf1.rows import MARGIN
from qmfdist.errors import DecodeError

_RING = 64
"""The lines of each plane that are kept. Line y lies at y + 4, since the first block starts at −4."""
_WORK, _WORK_SIZE = parsing.WORK, parsing.WORK.itemsize // 2
_PADDING = bytes(ans.PADDING)
_CUT_SHORT, _DAMAGED = 1, 2


def decode(data: bytes, out: Pixels | None = None, model: bytes | None = None) -> Pixels:
    """Decode to `out`, or to a new array. `model` is used only if the bitstream names a fitted one."""
    head, start = header.unpack(data)
    chosen = load(model if head.model else None)
    if chosen.name != head.model:
        given = (
            f"the model given is {chosen.name.hex()}"
            if chosen.name
            else "pass its store's `ds.model` as `model`"
        )
        raise DecodeError(f"the qmf bitstream needs the fitted model {head.model.hex()}: {given}")
    return _run(chosen, head, start, data, out)


def decode_with(model: Model, data: bytes) -> Pixels:
    return _run(model, *header.unpack(data), data, None)


def _run(model: Model, head: header.Header, start: int, data: bytes, out: Pixels | None) -> Pixels:
    height, width, chroma, step, grain, turn, _ = head
    out, padded = output_buffer(height, width, out), np.frombuffer(data + _PADDING, np.uint8)
    grid = grid_of(height, width, chroma)
    if fault := _decode(model.record, model.derived, padded, start, grid, step, grain, turn, out):
        raise DecodeError(f"the qmf bitstream is {'cut short or ' * (fault == _CUT_SHORT)}damaged")
    return out


@kernel
def _decode(
    model: Array,
    derived: Array,
    data: Array,
    start: int,
    grid: Grid,
    step: int,
    grain: int,
    turn: int,
    out: Pixels,
) -> int:
    steps, matrix = context.column_steps(model, step, grid[2]), colour.matrix(turn)
    pitch = (8 * grid[1] + 63) // 64 * 64 + 3 * MARGIN
    planes = aligned(3 * _RING * pitch).reshape(3, _RING, pitch)
    lines = aligned(4 * pitch).reshape(4, pitch)
    below = aligned(3 * 64 * (grid[1] + 1)).reshape(3, -1)
    lines[:] = 0
    masks, by_patch = np.empty(grid[1], np.int64), np.empty((3, grid[1] + 32), np.int32)
    work = aligned(_WORK_SIZE).view(_WORK)
    work[0].coded[0] = 0
    entries = parsing.Entries(aligned(64 * grid[1]), masks, by_patch[0], by_patch[1], by_patch[2], work)
    scratch = (*context.new_memory(grid), below, planes, lines, np.empty(96, np.uint8))
    return _strips(model[0], derived[0], data, start, grid, steps, grain, matrix, entries, scratch, out)


@part
def _strips(
    model: Record,
    derived: Record,
    data: Array,
    start: int,
    grid: Grid,
    steps: Array,
    grain: int,
    matrix: Array,
    entries: parsing.Entries,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
    out: Pixels,
) -> int:
    cells, maps, below, planes, lines, spare = scratch
    count, _, chroma, _ = grid
    width, end = out.shape[1], 8 * (len(data) - ans.PADDING)
    position, state, written = 8 * start, 0, 0
    for luma_row in range(count):
        if luma_row % SEGMENT_ROWS == 0:
            if state:
                return _DAMAGED
            position, state = ans.start_segment(data, position)
        for plane in range(planes_in(grid, luma_row)):
            row = context.start_row(cells, maps, grid, plane, luma_row)
            position, state = parsing.read_row(
                model, derived, steps[plane], cells, maps, row, entries, data, position, state
            )
            firsts, top = maps[row.here, VALUES, 1 : 1 + row.length], 8 * row.number % _RING
            synthesis.add_atoms(
                derived.atoms,
                firsts,
                entries.masks,
                entries.values,
                row.number,
                below[plane],
                planes[plane, top:],
            )
            if luma_row + 1 == count:
                synthesis.finish_plane(row.length, below[plane], planes[plane, (top + 8) % _RING :])
        if position > end:
            return _CUT_SHORT
        # Rows that no later patch touches, and whose chroma is there to upsample.
        ready = 16 * ((luma_row + 1) // 2) - 16 if chroma == HALVED else 8 * luma_row
        ready = len(out) if luma_row + 1 == count else ready
        for y in range(written, ready):
            rows.add_grain(planes[0, _line(y)], derived.noise, y, grain, width, lines[0])
            for plane in range(1, 1 if chroma == GREY else 3):
                _chroma_line(planes[plane], chroma, y, width, lines[3], lines[plane])
            rows.write_rgb(lines, matrix, out.reshape(-1), y, width, spare)
        written = max(written, ready)
    return _DAMAGED if state or position != end else 0


@part
def _chroma_line(source: Array, chroma: int, y: int, width: int, half: Array, line: Array) -> None:
    if chroma == HALVED:
        own, away = y >> 1, 2 * (y & 1) - 1
        far, near = source[_line(own + 2 * away)], source[_line(own + away)]
        rows.upsample(far, near, source[_line(own)], source[_line(own - away)], width, half, line)
    else:
        rows.copy(source[_line(y)], width, line)


@part
def _line(y: int) -> int:
    return (y + 4) % _RING
