"""Code tables from counts of the numbers that each had to code."""

from collections.abc import Iterable

import numpy as np

from qmfdist.codecs.qmf.ans import code_lengths
from qmfdist.codecs.qmf.descent import NUMBERS
from qmfdist.codecs.qmf.layout import STATES, SYMBOLS, Array

_PRIOR_WEIGHT = 30


def count_tokens(pieces: Iterable[Array], tables: int) -> Array:
    counts = np.zeros(tables * NUMBERS, np.int64)
    for tokens in pieces:
        cases = (tokens >> 18) * NUMBERS + np.minimum(tokens & 0xFFFF, NUMBERS - 1)
        counts += np.bincount(cases, minlength=len(counts))
    return counts.reshape(tables, NUMBERS)


def fit_frequencies(counts: Array, previous: Array) -> Array:
    """The tables that code these counts shortest. One that saw little stays near its `previous` self."""
    counts = counts + _PRIOR_WEIGHT * 2 ** -code_lengths(previous, NUMBERS)
    options = np.array([_with_escape(counts, escape) for escape in range(1, SYMBOLS)])
    costs = [(code_lengths(option, NUMBERS) * counts).sum(axis=1) for option in options]
    return np.asarray(options[np.argmin(costs, axis=0), np.arange(len(counts))])


def _with_escape(counts: Array, escape: int) -> Array:
    shares = np.column_stack([counts[:, :escape], counts[:, escape:].sum(axis=1)])
    shares *= STATES / shares.sum(axis=1, keepdims=True)
    frequencies = np.maximum(shares.round(), 1)
    while (excess := frequencies.sum(axis=1) - STATES).any():
        change = -np.sign(excess)[:, None]
        moved = frequencies + change
        gains = np.where(moved > 0, shares * np.log(np.maximum(moved, 1) / frequencies), -np.inf)
        frequencies[np.arange(len(shares)), gains.argmax(axis=1)] += change[:, 0]
    return np.pad(frequencies.astype(np.int64), ((0, 0), (0, SYMBOLS - escape - 1)))
