"""From a bitstream to its place in a batch, in one kernel: decode a region, scale it and mirror it."""

from collections.abc import Callable

import numpy as np

from qmfdist.codecs.base import Pixels, Region
from qmfdist.codecs.jit import kernel
from qmfdist.codecs.qmf import decoder
from qmfdist.codecs.qmf.layout import Array
from qmfdist.codecs.scaling import SLACK, Box, scale_box


def scaled_decoding(
    data: bytes,
    model: bytes | None,
    region: Region,
    reduce: int,
    box: Box,
    mirror: bool,
    planar: bool,
    out: Pixels,
) -> Callable[[], None]:
    """The call that fills `out`. `region` is of the reduced picture, and `box` of the region."""
    chosen, head, start = decoder.opened(data, model)
    region = decoder.checked_region(head, region, reduce)
    arguments = chosen.derived, decoder.padded(data), start, head[:-1], region, reduce, box, mirror, planar
    return lambda: decoder.check(_decode_scaled(*arguments, out))


@kernel
def _decode_scaled(
    model: Array,
    data: Array,
    start: int,
    head: decoder.Fields,
    region: Region,
    reduce: int,
    box: Box,
    mirror: bool,
    planar: bool,
    out: Pixels,
) -> int:
    left, top, right, bottom = region
    height, width = bottom - top, right - left
    flat = np.empty(3 * height * width + SLACK, np.uint8)
    fault = decoder.decode_region(
        model, data, start, head, left, top, reduce, flat[:-SLACK].reshape(height, width, 3)
    )
    if not fault:
        scale_box(flat, height, width, box, mirror, planar, out)
    return fault
