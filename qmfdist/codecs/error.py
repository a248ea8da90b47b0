"""The squared error of a decoded image, which the job records and the reports show."""

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.decibels import psnr_of
from qmfdist.codecs.jit import kernel


def psnr(original: Pixels, decoded: Pixels) -> float:
    """Peak signal-to-noise ratio over the three channels, in dB."""
    error = _squared_error(*(rows.ravel() for rows in as_rows(original, decoded)))
    return psnr_of(error, original.size)


def as_rows(original: Pixels, decoded: Pixels) -> tuple[Pixels, Pixels]:
    if original.shape != decoded.shape or original.shape[2:] != (3,):
        raise ValueError(f"cannot compare images of shapes {original.shape} and {decoded.shape}")
    a, b = (np.ascontiguousarray(image).reshape(len(image), -1) for image in (original, decoded))
    a.flags.writeable = b.flags.writeable = False  # on these views only: one compiled signature serves all
    return a, b


@kernel
def _squared_error(a: Pixels, b: Pixels) -> int:
    total = 0
    for i in range(a.size):
        total += (np.int32(a[i]) - np.int32(b[i])) ** 2  # type: ignore[assignment]
    return total
