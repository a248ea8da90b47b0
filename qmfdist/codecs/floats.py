"""Decoded pixels as the floats that a model takes."""

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import kernel


@kernel
def to_floats(pixels: Pixels, affine: NDArray[np.float32], planar: bool, out: NDArray[np.float32]) -> None:
    """`affine` holds each channel's factor, and then its offset. Both arrays are flat."""
    count = len(pixels) // 3
    if planar:
        for channel in range(3):
            factor, offset = affine[0, channel], affine[1, channel]
            source, target = pixels[channel * count :], out[channel * count :]
            for n in range(count):
                target[n] = np.float32(source[n]) * factor + offset
    else:
        factors, offsets = (
            (affine[0, 0], affine[0, 1], affine[0, 2]),
            (affine[1, 0], affine[1, 1], affine[1, 2]),
        )
        for n in range(count):
            for channel in range(3):
                out[3 * n + channel] = (
                    np.float32(pixels[3 * n + channel]) * factors[channel] + offsets[channel]
                )
