"""The encoder's kernels, each against a plain version."""

import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pictures import photo

from qmfdist.codecs import simd
from qmfdist.codecs.qmf import ans, colour, descent, factors, trellis
from qmfdist.codecs.qmf.analysis import analyse, basis_of
from qmfdist.codecs.qmf.decoder import decode_with
from qmfdist.codecs.qmf.factors import Factors
from qmfdist.codecs.qmf.header import FULL
from qmfdist.codecs.qmf.layout import (
    FIRST_TABLES,
    GRADE_TABLES,
    NEXT_PHASE,
    RANK_TABLES,
    STATES,
    TABLES,
    blank,
)
from qmfdist.codecs.qmf.model import load


def dense_v(size):
    """One direction of V as a matrix, with the overhang folded back in."""
    v = np.zeros((size + 8, size))
    for patch in range(0, size, 8):
        v[patch : patch + 16, patch : patch + 8] = load()["wave"] / 32768
    v[4:8] += v[:4][::-1]
    v[-8:-4] += v[-4:][::-1]
    return v[4:-4]


def as_matrix(u):
    rows, columns, _ = u.shape
    return u.reshape(rows, columns, 8, 8).swapaxes(1, 2).reshape(8 * rows, 8 * columns) / 16


def test_analysis_solves_x_equals_u_v():
    pixels, axis = photo(24, 40), colour.matrix(0)[:, 1]
    plane = (pixels - 128.0) @ axis / 16384 / 3
    exact = np.linalg.inv(dense_v(24)) @ plane @ np.linalg.inv(dense_v(40)).T
    assert np.abs(as_matrix(analyse(pixels, axis, basis_of(load()["wave"], False))) - exact).max() < 0.1


def test_the_decoder_gives_the_product_of_the_u_that_the_encoder_chose():
    image = Factors(load(), photo(24, 40), 40, FULL)
    image.header = image.header._replace(smoothing=0, sharpening=0)
    decoded = decode_with(load(), image.encode(2))
    planes = np.dstack([dense_v(24) @ as_matrix(u) @ dense_v(40).T for u in image.rounded])
    expected = (planes @ colour.matrix(image.header.turn).T / 16384 + 128).clip(0, 255)
    assert np.abs(decoded - expected).max() < 0.9


@given(st.integers(0, 65535))
def test_every_turn_keeps_the_colour_axes_orthogonal(turn):
    matrix = colour.matrix(turn) / 16384
    assert np.allclose(matrix.T @ matrix, 3 * np.eye(3), atol=1e-3)


def test_the_turn_moves_a_tinted_images_detail_into_luma():
    pixels = (photo()[..., 1:2] * [1, 0.6, 0.3]).astype(np.uint8)
    planes = pixels @ (colour.matrix(colour.survey(pixels)[0]) / 16384)
    luma, *chroma = planes.std(axis=(0, 1))
    assert max(chroma) < 0.04 * luma


@numba.njit
def search(costs, work, reach, rank_bits):
    return trellis.search(costs[0], work[0], reach, rank_bits)


@given(st.integers(0, 10**6))
def test_the_trellis_finds_the_cheapest_of_all_paths(seed):
    random, costs, work = np.random.default_rng(seed), factors._tables(load()).costs, blank(descent.WORK)
    work["targets"] = targets = random.exponential(2, 64).clip(0, 25).astype(np.float32)
    work["contexts"] = contexts = random.integers(0, 48, 64)
    weights, rank_bits = (
        random.uniform(1, 5, 64).astype(np.float32),
        random.uniform(1, 6, 64).astype(np.float32),
    )
    work["weights"], lengths = weights, costs["lengths"][0]

    def cost(choose, rank):
        total, phase = rank_bits[rank], 0
        for k in range(1, rank + 1):
            last, odd = int(k == rank), phase & 1
            index = choose(k, 4 * last + 2 * odd)
            level = max(2 * index - odd, 0)
            total += weights[k] * ((targets[k] - level) ** 2 - targets[k] ** 2)
            total += lengths[2 * (contexts[k] + 24 * (contexts[k] // 24 + last)) + odd, index - last] + (
                index > 0
            )
            phase = NEXT_PHASE[phase][index & 1]
        return total

    def by_parity(parities):
        return lambda k, option: (
            int(costs["levels"][0, int(2 * targets[k]), option + parities[k - 1]] + 1) // 2
        )

    paths = [parities for rank in range(7) for parities in itertools.product((0, 1), repeat=rank)]
    rank = search(costs, work, 6, rank_bits)
    found = cost(lambda k, _: int(work["chosen"][0, k] + 1) // 2, rank)
    assert found == pytest.approx(min(cost(by_parity(path), len(path)) for path in paths), abs=0.02)


@numba.njit
def read_all(derived, tables, data):
    cursor, values = np.empty(5, np.int64), np.empty_like(tables)
    ans.start_tile(data, 0, cursor)
    for n, table in enumerate(tables):
        at = ans.bits_at(data, cursor[0])
        values[n], _, (cursor[0], _) = ans.read(derived[0], STATES * table, data, cursor, 0, at)
        ans.next_turn(cursor)
    return values, (cursor[0], cursor[1], cursor[2], cursor[3], cursor[4])


@given(
    st.lists(
        st.tuples(st.integers(0, TABLES - 1), st.integers(0, 8) | st.integers(0, 8000), st.integers(0, 1)),
        min_size=1,
    )
)
def test_any_numbers_come_back_from_any_tables(triples):
    tables, numbers, signs = np.array(triples).T.copy()
    levels = np.maximum(2 * (numbers + tables // 48 % 2) - tables % 2, 0)
    values = np.where(tables < RANK_TABLES, levels, numbers)
    signed = (values > 0) & ((tables < RANK_TABLES) | (tables >= FIRST_TABLES) & (tables < GRADE_TABLES))
    tokens = (tables << 18 | signed << 17 | (signed & signs) << 16 | numbers).astype(np.int32)
    out = np.empty(ans.room_for(len(tokens)), np.uint8)
    data = out[ans.write_tile(factors._tables(load()).writer, tokens, out) :]
    read, cursor = read_all(load().derived, tables, np.pad(data, (0, ans.PADDING)))
    assert (read >> 1 == values).all() and (read & signed == signs & signed).all()
    assert cursor == (8 * len(data), 0, 0, 0, 0)


@given(st.integers(0, 10**6))
def test_the_turn_is_that_of_the_principal_axes(seed):
    random = np.random.default_rng(seed)
    turn = int(
        random.integers(-8, 8) & 63 | (random.integers(-8, 8) & 31) << 6 | (random.integers(-8, 8) & 31) << 11
    )
    axes = colour.matrix(0).T / 16384 @ colour.matrix(turn) / 16384 / 3
    assert colour._best_turn(axes @ np.diag([90.0, 7, 1]) @ axes.T) == turn


def test_the_code_is_as_long_as_the_encoder_reckons():
    tokens = next(Factors(load(), photo(224, 224), 50).sweep())
    lengths = ans.code_lengths(load()["frequencies"], 1000)
    bits = lengths[tokens >> 18, tokens & 0xFFFF].sum() + (tokens >> 17 & 1).sum()
    assert 8 * len(Factors(load(), photo(224, 224), 50).encode(1)) == pytest.approx(bits, rel=0.01)


def test_vector_loads_are_checked_when_numba_checks_bounds():
    @numba.njit(boundscheck=True)
    def last_of_eight(array, start):
        return simd.lane(simd.load(array, start, 8), 7)

    assert last_of_eight(np.arange(10), 2) == 9
    for start in (3, -1):
        with pytest.raises(IndexError):
            last_of_eight(np.arange(10), start)
