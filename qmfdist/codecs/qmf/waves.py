"""V in its separable form: eight waves of 16 taps, each even or odd. Its start, and its fit to images."""

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.paper.descent import update
from qmfdist.codecs.qmf import colour
from qmfdist.codecs.qmf.encoder import AnyFactors
from qmfdist.codecs.qmf.layout import Array

_PARITY = np.array([1, -1] * 4)
_LIMIT = 23000  # so that the product of two taps fits an atom
_SWEEPS = 10

# How the differences across a patch's edge are mixed, between cosine transforms of type IV and type II.
# The first entry alone gives the lapped filter of Tran, Liang and Tu; a search on photos gave the rest.
_OVERLAP = np.array(
    [[1.45, -0.22, 0.04, 0], [0.04, 1.24, -0.2, 0], [0, 0.12, 1.2, -0.15], [0, 0, 0.14, 1.23]]
)


def _cosines(size: int, offset: float = 0) -> Array:
    rows = np.cos(np.pi * np.outer(np.arange(size) + offset, np.arange(size) + 0.5) / size)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def lapped(overlap: float = 1) -> Array:
    """The cosine basis with this share of the overlap that suits photos."""
    one, flip = np.eye(4), np.eye(4)[::-1]
    mix = one + overlap * (flip @ _cosines(4).T @ _OVERLAP @ _cosines(4, 0.5) @ flip - one)
    butterfly = np.block([[one, flip], [flip, -one]])
    spread = butterfly @ np.block([[one, 0 * one], [0 * one, np.linalg.inv(mix)]]) @ butterfly / 2
    return whole(spread[:, 4:] @ _cosines(8).T[:4])


def whole(half: Array) -> Array:
    """Integer waves of unit norm from their first eight taps. The first wave tiles to a flat line."""
    half = half.astype(float)
    pairs = half[:, 0] + half[::-1, 0]
    half[:, 0] -= (pairs - pairs.mean()) / 2
    half = (half * 32768 / np.sqrt(2 * (half**2).sum(axis=0))).round().clip(-_LIMIT, _LIMIT)
    return np.vstack([half, half[::-1] * _PARITY]).astype(np.int16)


def sums(pixels: Pixels, factors: AnyFactors) -> Array:
    """This image's terms of B = UᵀU (16 rows) and A = XᵀU (4 rows), for luma in both directions.

    With one direction held fixed, a pixel between two patches is linear in 16 taps: its own of each wave
    of one patch, and by symmetry those of its mirror pixel for the other patch.
    """
    wave = factors.model["wave"] / 32768
    u = factors.rounded[0].reshape(*factors.rounded[0].shape[:2], 8, 8) / 16
    x = (pixels - 128.0) @ colour.matrix(factors.header.turn)[:, 0] / 16384 / 3
    total = np.zeros((20, 16))
    for plane, entries in ((x, u), (x.T, u.transpose(1, 0, 3, 2))):
        rows, columns = len(entries) - 1, entries.shape[1] - 1
        lines = np.einsum("yi,rcij->rycj", wave[:8], entries[1:]) + np.einsum(
            "yi,rcij->rycj", wave[8:], entries[:-1]
        )
        after, before = (part.reshape(-1, 8) for part in (lines[:, :, 1:], lines[:, :, :-1] * _PARITY))
        between = np.pad(plane, (0, 8), "edge")[4 : 4 + 8 * rows, 4 : 4 + 8 * columns].reshape(-1, 8)
        for features, targets in (
            (np.hstack([after, before]), between[:, :4]),
            (np.hstack([before, after]), between[:, :3:-1]),
        ):
            total += np.hstack([features, targets]).T @ features
    return total.round().astype(np.int64)


def descend(wave: Array, total: Array) -> Array:
    """The first eight taps after the paper's coordinate descent on these sums."""
    factor = np.hstack([wave[:4], wave[7:3:-1]]).T.astype(float, order="C")
    anchor = 1e-6 * np.trace(total[:16]) + 1  # holds the waves that no image uses
    b, a = total[:16] + anchor * np.eye(16), 32768.0 * total[16:].T + anchor * factor
    for _ in range(_SWEEPS):
        update(factor, np.ascontiguousarray(a), b, -float(_LIMIT), float(_LIMIT))
    return np.vstack([factor[:8].T, factor[8:].T[::-1]])
