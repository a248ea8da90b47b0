"""PSNR from a squared error. This needs no kernel."""

import math

import numpy as np

from qmfdist.codecs.base import Pixels

MAX_PSNR = 100.0
"""The PSNR of an exact copy, in dB, so that means and JSON stay finite."""


def psnr_of(squared_error: int, values: int) -> float:
    return min(10 * math.log10(255**2 * values / squared_error), MAX_PSNR) if squared_error else MAX_PSNR


def plain_psnr(original: Pixels, decoded: Pixels) -> float:
    """As `error.psnr`, for one image: slower, but by less than numba takes to load."""
    rows = (
        row.astype(np.int64).ravel() - other.ravel() for row, other in zip(original, decoded, strict=True)
    )
    return psnr_of(sum(int(row @ row) for row in rows), original.size)
