"""The recipes of the context model: each takes the entries that best predict its number, by least squares."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.qmf import recipes
from qmfdist.codecs.qmf.context import GAP_CAP
from qmfdist.codecs.qmf.factors import Factors
from qmfdist.codecs.qmf.header import GREY, HALVED
from qmfdist.codecs.qmf.layout import (
    ABOVE,
    BIAS,
    BOOKS,
    EVEN_RANKS,
    EXTRA,
    GRADE,
    MODEL,
    PAD,
    PITCH,
    PREDICTION,
    RANK_ROOT,
    RECIPES,
    SCAN,
    SLOPE,
    SLOTS,
    STAGES,
    SUMS,
    TERMS,
    TILE_SIDE,
    TRACKS,
    VALUES,
    Array,
)

_MOST_SAMPLES, _FEWEST_SAMPLES = 20_000, 30
_ROOTS = 64 * np.floor(np.sqrt(256 * np.arange(64)))
_DISTANCES = np.hypot(*(place[:, None] - place for place in np.divmod(SCAN, 8)))
_STAGE_OF = np.searchsorted(STAGES, np.arange(64), "right") - 1


class _Book(NamedTuple):
    """Rows of patches as the tile remembered them, and some of their patches."""

    tracks: Array
    """Rows × slots × tracks × places."""
    rows: Array
    places: Array
    plane: int

    def own(self, track: int, offset: int = 0, above: bool = False) -> Array:
        return self.entries(np.array([[self.plane + ABOVE * above, track, offset]]))[:, 0]

    def entries(self, terms: Array) -> Array:
        slots, tracks, offsets = terms.T
        return np.asarray(
            self.tracks[self.rows[:, None], slots, tracks, self.places[:, None] + offsets], np.float32
        )

    def only(self, wanted: Array) -> "_Book":
        picks = np.flatnonzero(wanted)[:_MOST_SAMPLES]
        return self._replace(rows=self.rows[picks], places=self.places[picks])


def sample_rows(
    factors: Factors, share: float, random: np.random.Generator
) -> Iterator[tuple[int, int, Array]]:
    """The book, the length and the tracks of some rows, in one sweep of an image that fits a tile."""
    chroma, (rows, columns, _) = factors.header.chroma, factors.exact[0].shape
    for number, _ in enumerate(factors.sweep(rows_at_once=1)):
        if number > 1 and random.random() > share:
            continue
        halved = int(chroma == HALVED)
        tracks = factors.tile["tracks"][0, : SLOTS * TRACKS * PITCH].reshape(SLOTS, TRACKS, PITCH)
        kept = np.pad(tracks[..., PAD - 1 : PAD + min(columns, TILE_SIDE)], ((0, 0), (0, 0), (0, 1)))
        yield int(number == 0), columns, kept
        if chroma != GREY and (number % 2 or not halved or number + 1 == rows):
            for plane in (1, 2):
                yield (
                    2 * (plane + 2 * (chroma - 1)) + (number >> halved == 0),
                    (columns + halved) >> halved,
                    kept,
                )


def first_terms() -> Array:
    """Terms that any recipe may have, for weights of zero."""
    terms = np.zeros(MODEL["terms"].shape)
    terms[..., 0], terms[..., 1] = np.repeat(recipes.PLANES, 2)[:, None, None], GRADE
    return terms


def fit_recipes(samples: Iterable[tuple[int, int, Array]], random: np.random.Generator) -> dict[str, Array]:
    found: list[list[tuple[int, Array]]] = [[] for _ in range(BOOKS)]
    for number, length, tracks in samples:
        found[number].append((length, tracks))
    terms, weights = first_terms(), np.zeros(MODEL["weights"].shape)
    weights[..., BIAS], weights[:, PREDICTION, BIAS], weights[:, PREDICTION, EXTRA] = 256, 0, 32767
    for number, rows in enumerate(found):
        if not rows:
            continue
        widest = max(tracks.shape[2] for _, tracks in rows)
        stacked = np.stack(
            [np.pad(tracks, ((0, 0), (0, 0), (0, widest - tracks.shape[2]))) for _, tracks in rows]
        )
        patches = random.permutation(
            [(n, 1 + x) for n, (length, _) in enumerate(rows) for x in range(length)]
        )
        book = _Book(stacked, patches[:, 0], patches[:, 1], recipes.PLANES[number // 2])
        ranks = np.searchsorted(_ROOTS, book.own(RANK_ROOT))
        for recipe in range(RECIPES):
            candidates = _candidates(number, recipe)
            if fitted := _fit_recipe(book, ranks, recipe, candidates, first_row=number % 2 == 1):
                terms[number, recipe], weights[number, recipe] = candidates[fitted[0]], fitted[1]
    return {"terms": terms, "weights": weights.round().clip(-32767, 32767)}


def _candidates(book: int, recipe: int) -> Array:
    """The entries that a recipe may weigh and that might help it."""
    terms = np.argwhere(recipes.known()[book, recipe]) - [0, 0, 1]
    slot, track, offset = terms.T
    if recipe == PREDICTION:
        return np.asarray(
            terms[(track >= SLOPE) & (track != VALUES) & (slot % ABOVE == recipes.PLANES[book // 2])]
        )
    useful = (track == 0) | ((track >= SUMS) & (track < SLOPE))
    if 0 < recipe < 64:
        reach = np.where(offset, 1, np.where(slot == recipes.PLANES[book // 2], 3, 1.5))
        near = (track < 64) & (_DISTANCES[recipe, track % 64] <= reach)
        useful = (
            near | (abs(track - SUMS - _STAGE_OF[recipe] + 0.5) < 2) & (track >= SUMS) | (track >= RANK_ROOT)
        )
    return np.asarray(terms[useful & (track < SLOPE)])


def _fit_recipe(
    book: _Book, ranks: Array, recipe: int, candidates: Array, first_row: bool
) -> tuple[Array, Array] | None:
    """Which candidates to take, and the recipe's weights. None where there is too little to go by."""
    if recipe == PREDICTION:
        return _fit_prediction(book.only(book.places > 1), candidates, first_row)
    wanted = ranks >= recipe if recipe < 64 else (book.places - 1) % 2 == recipe - EVEN_RANKS
    book, levels = book.only(wanted), 0 < recipe < 64
    if len(book.rows) < _FEWEST_SAMPLES:
        return None
    targets = book.own(recipe if recipe < 64 else RANK_ROOT) / (2 if levels else 1)
    gaps = np.minimum(ranks[wanted][: len(targets)] - recipe, GAP_CAP) * levels
    features = np.column_stack([np.ones_like(targets), gaps, book.entries(candidates) / 32768]).astype(
        np.float32
    )
    floor, guess = 40 if levels else 200, (targets + 2 * targets.mean()) / 3
    for _ in range(3):  # a count's spread grows with its mean, so small counts weigh more
        guess = np.maximum(guess, floor)
        chosen, solution = _select(features, targets, 1 / (guess * (guess + 8 * floor)))
        guess = features[:, chosen] @ solution
    return chosen[2:] - 2, np.roll(solution, -2)


def _fit_prediction(book: _Book, candidates: Array, first_row: bool) -> tuple[Array, Array] | None:
    if len(book.rows) < _FEWEST_SAMPLES:
        return None
    above, left = book.own(VALUES, above=True), book.own(VALUES, -1)
    targets, shares = book.own(VALUES) - (left if first_row else above), (left - above) * (not first_row)
    features = np.column_stack([np.zeros_like(targets), shares, book.entries(candidates)]) / np.float32(32768)
    errors = targets
    for _ in range(4):  # toward the least absolute error
        chosen, solution = _select(features, targets, 1 / (100 * (abs(errors) + 100)))
        errors = targets - features[:, chosen] @ solution
    solution[1] += 32767 * first_row
    return chosen[2:] - 2, np.roll(solution, -2)


def _select(features: Array, targets: Array, trust: Array) -> tuple[Array, Array]:
    """The first two features and the TERMS that then lower the error most, one by one; and their weights."""
    weighted = features * trust[:, None].astype(np.float32)
    normal, right = (weighted.T @ features).astype(float), (targets @ weighted).astype(float)
    normal += np.diag(np.diag(normal) * min(10 / len(targets), 0.1) + 2e-8)  # and so weights stay in range
    rest, pull, chosen = normal.copy(), right.copy(), list[int]()
    while len(chosen) < 2 + TERMS:
        gains = pull**2 / np.maximum(np.diag(rest), 1e-12)
        gains[chosen] = -1
        chosen.append(best := len(chosen) if len(chosen) < 2 else int(gains.argmax()))
        column = rest[best] / rest[best, best]
        rest, pull = rest - np.outer(column, rest[best]), pull - column * pull[best]
    return np.array(chosen), np.linalg.solve(normal[np.ix_(chosen, chosen)], right[chosen])
