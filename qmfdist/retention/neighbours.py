"""How many of each image's nearest neighbours survive compression. Search and deduplication rely on them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qmfdist.retention.intervals import Proportion

MOST_IMAGES = 10_000
"""The work grows with the square of the images."""
_COUNT, _ROWS = 10, 512


@dataclass(frozen=True)
class Neighbours:
    """Shares are fractions."""

    images: int
    """Among how many they were sought."""
    count: int
    """How many each image has."""
    kept: float
    kept_interval: tuple[float, float]
    nearest_kept: float
    """The share of images whose very nearest neighbour is the same."""


def neighbours_kept(
    originals: NDArray[np.float32], decoded: NDArray[np.float32]
) -> tuple[Neighbours, NDArray[np.intp]] | None:
    """Each image's neighbours by cosine among the decoded images, against those among the originals.

    Gives the summary and each image's number kept, or None for too few images. Of equally near originals,
    such as copies, any may stand for another.
    """
    images = len(originals)
    count = min(_COUNT, images // 4)  # with more, most would be kept by chance
    if not count:
        return None
    before, after = _unit(originals), _unit(decoded)
    kept, nearest = np.empty(images, np.intp), 0
    for start in range(0, images, _ROWS):
        rows = slice(start, start + _ROWS)
        was, now = before[rows] @ before.T, after[rows] @ after.T
        for cosines in (was, now):
            np.fill_diagonal(cosines[:, start:], -np.inf)
        farthest = np.partition(was, -count)[:, [-count]]
        found = np.take_along_axis(was, np.argpartition(now, -count)[:, -count:], 1)
        kept[rows] = (found >= _with_ties(farthest)).sum(axis=1)
        nearest += int((was[np.arange(len(was)), now.argmax(axis=1)] >= _with_ties(was.max(axis=1))).sum())
    # An image's share varies less than a yes or no does, so this interval errs on the wide side.
    share = Proportion(images, float(kept.sum()) / count)
    return Neighbours(images, count, share.drop, share.interval, nearest / images), kept


def _with_ties(cosines: NDArray[np.float64]) -> NDArray[np.float64]:
    """Lowered by what rounding may do to the embeddings of two copies."""
    return cosines - 1e-4 * (1 - cosines) - 1e-12


def _unit(embeddings: NDArray[np.float32]) -> NDArray[np.float64]:
    vectors = embeddings.astype(np.float64)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    return vectors
