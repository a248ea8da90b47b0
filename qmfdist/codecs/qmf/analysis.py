"""The unrounded U: the least-squares weights of V's columns for one plane of an image."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.jit import lean_kernel, part
from qmfdist.codecs.qmf.layout import Array
from qmfdist.codecs.qmf.synthesis import waves_at
from qmfdist.codecs.simd import Vec, convert, load, maximum, merge, minimum, shuffle, splat, store, where

LIMIT = 26000
"""No entry of U passes this, in 16ths, so that none overflows 16 bits once it is rounded."""

_red, _green, _blue = (merge(n + 16 * (n >= 32) for n in range(channel, 48, 3)) for channel in range(3))
_columns = shuffle(n // 8 * 8 for n in range(64))
_rows = shuffle(n % 8 for n in range(64))
_down = shuffle(n // 8 for n in range(64))
_rotate = shuffle(n // 8 * 8 + (n + 1) % 8 for n in range(64))
_next_row = shuffle((n + 8) % 64 for n in range(64))


class Basis(NamedTuple):
    """One direction of V, as it lies on the full-size plane."""

    stride: int
    dual: Array
    """The analysis filters, as 8×8 blocks [tap, frequency], centred on the patch."""
    gram: Array
    """The products of a patch's waves [row] with those of the patch before, its own and the next."""


def basis_of(wave: Array, halved: bool) -> Basis:
    stride, patches = 16 if halved else 8, 16
    waves = np.zeros((stride * patches, 8))
    waves[stride * (patches - 1) // 2 :][: 2 * stride] = waves_at(wave, stride) / 32768
    v = np.hstack([np.roll(waves, stride * n, axis=0) for n in range(-patches // 2, patches // 2)])
    gram = v.T @ v
    own = slice(4 * patches, 4 * patches + 8)
    dual = v @ np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), np.eye(len(gram))[:, own])
    centre, tolerance = (len(v) + stride) // 2, 2e-2 if halved else 1e-3
    reach = next((n for n in range(8, 40, 4) if np.linalg.norm(dual[centre + n :]) < tolerance), 40)
    dual = dual[centre - reach : centre + reach]
    dual -= (dual.sum(axis=0) - np.eye(8)[0] * stride / waves[:, 0].sum()) / len(dual)  # flat stays flat
    near = gram[own.start - 8 : own.stop + 8, own].reshape(3, 8, 8)
    return Basis(stride, coarsen(dual.reshape(-1, 8, 8)), coarsen(near))


def coarsen(values: Array) -> Array:
    """As 32-bit floats, without the last bits, in which numpy's results differ between processors."""
    return np.asarray(np.round(values * 2**20) / 2**20, np.float32)


def analyse(pixels: Pixels, axis: Array, basis: Basis) -> Array:
    """U in 16ths, as rows × columns × 64, for the plane whose colour is `axis`."""
    stride, dual, _ = basis
    rows, columns = (-(-side // stride) for side in pixels.shape[:2])
    out = np.empty((rows, columns, 64), np.int16)
    margin = (8 * len(dual) - stride) // 2
    down, across = (
        _mirror(rows * stride, margin, len(pixels)),
        _mirror(columns * stride, margin, pixels.shape[1]),
    )
    lines = np.empty((8 * len(dual), len(across) + 16), np.float32)
    blocks = np.empty(8 * len(across), np.float32)
    weights = np.array([share / 16384 * 16 / 3 for share in axis.tolist()], np.float32)
    _analyse(pixels, weights, down, across, stride, dual, lines, blocks, out)
    return out


@lru_cache(maxsize=16)
def _mirror(padded: int, margin: int, size: int) -> Array:
    """The pixel at each place: the last one is repeated to whole patches, and that is reflected."""
    places = np.arange(-margin, padded + margin) % (2 * padded)
    return np.minimum(np.minimum(places, 2 * padded - 1 - places), size - 1)


@lean_kernel
def _analyse(
    pixels: Pixels,
    weights: Array,
    down: Array,
    across: Array,
    stride: int,
    dual: Array,
    lines: Array,
    blocks: Array,
    out: Array,
) -> None:
    rows, columns, _ = out.shape
    taps, pitch = lines.shape
    for row in range(rows):
        for y in range(row * stride + taps - stride if row else 0, row * stride + taps):
            _project(pixels[down[y]], weights, across, (taps - stride) // 2, lines[y % taps])
        for block in range(len(across) // 8):
            sums, line = splat(np.float32(0), 64), row * stride % taps
            for tap in range(taps):
                sums += _rows(load(lines, line * pitch + 8 * block, 8)) * _down(load(dual, 8 * tap, 8))
                line = line + 1 if line + 1 < taps else 0
            store(blocks, 64 * block, sums)
        for column in range(columns):
            sums = splat(np.float32(0), 64)
            for block in range(len(dual)):
                sums += product(load(blocks, 8 * column * stride + 64 * block, 64), dual, 64 * block)
            store(out, (row * columns + column) * 64, _to_entries(sums))


@part
def _project(pixels: Pixels, weights: Array, across: Array, margin: int, line: Array) -> None:
    red, green, blue = weights[0], weights[1], weights[2]
    offset = np.float32(-128) * (red + green + blue)
    whole = len(pixels) // 16 * 16
    for x in range(0, whole, 16):
        a, b = load(pixels, 3 * x, 32), load(pixels, 3 * x + 16, 32)
        plane = real(_red(a, b)) * red + offset + real(_green(a, b)) * green + real(_blue(a, b)) * blue
        store(line, margin + x, plane)
    for first, last in ((0, margin), (margin + whole, len(across))):
        for x in range(first, last):
            pixel = pixels[across[x]]
            line[x] = pixel[0] * red + offset + pixel[1] * green + pixel[2] * blue


@part
def real(integers: Vec) -> Vec:
    return convert(convert(integers, np.int32), np.float32)


@part
def product(left: Vec, right: Array, at: int) -> Vec:
    """The product of two 8×8 matrices, of which the second starts at `at`."""
    sums = _columns(left) * _rows(load(right, at, 8))
    for n in range(1, 8):
        left = _rotate(left)
        sums += _columns(left) * _rows(load(right, at + 8 * n, 8))
    return sums


@part
def mix_rows(right: Vec, left: Array, at: int) -> Vec:
    """The transpose of the 8×8 matrix that starts at `at`, times `right`."""
    sums = _rows(right) * _down(load(left, at, 8))
    for n in range(1, 8):
        right = _next_row(right)
        sums += _rows(right) * _down(load(left, at + 8 * n, 8))
    return sums


@part
def _to_entries(values: Vec) -> Vec:
    half = where(values < 0, splat(np.float32(-0.5), 64), 0.5)
    return convert(convert(minimum(maximum(values + half, -LIMIT), LIMIT), np.int32), np.int16)
