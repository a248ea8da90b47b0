"""The linear classifier itself, on the driver."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmfdist.errors import QmfdistError
from qmfdist.retention.labels import at_chance

_INVERSE_PENALTY = 100.0
_TOLERANCE, _ITERATIONS = 1e-5, 500


class LinearProbe:
    """Logistic regression on embeddings that are centred, and scaled to a mean squared length of 1.

    All features share one scale: one for each would blow up those that are nearly dead in the images that
    it is fitted on. The penalty is fixed, so that no test image has a say in it.
    """

    def __init__(self, embeddings: NDArray[np.float32], labels: ArrayLike) -> None:
        from sklearn.linear_model import LogisticRegression

        if len(np.unique(labels)) < 2:
            raise QmfdistError(
                "--probe needs two classes or more to fit on, and the readable images have fewer"
            )
        self._centre = embeddings.mean(axis=0, dtype=np.float64)
        features = embeddings - self._centre
        self._scale = float(np.linalg.norm(features) / np.sqrt(len(features))) or 1.0
        features /= self._scale
        self._model = LogisticRegression(C=_INVERSE_PENALTY, tol=_TOLERANCE, max_iter=_ITERATIONS)
        with warnings.catch_warnings():  # of many classes for few images, and of the last digits' convergence
            warnings.simplefilter("ignore", UserWarning)
            self._model.fit(features, labels)

    def predict(self, embeddings: NDArray[np.float32]) -> NDArray[np.int64]:
        return np.asarray(self._model.predict((embeddings - self._centre) / self._scale))


def learned_nothing(model: str, labels: Sequence[int], right: int) -> str | None:
    """Why a probe that gets this many originals right says nothing about a codec, if it does not."""
    commonest = max(Counter(labels).values())
    if commonest == len(labels):  # one class alone gives no measure of chance
        return None if 2 * right > len(labels) else _at_chance(model, right, len(labels))
    return (
        _at_chance(model, right, len(labels))
        if at_chance(right, len(labels), len(labels) / commonest)
        else None
    )


def _at_chance(model: str, right: int, images: int) -> str:
    return (
        f"The probe on {model} gets {right:,} of {images:,} originals right, which is no better than always "
        "naming the commonest class, so it says nothing about the codec. Check the labels, or give it more "
        "images or another --model."
    )


def copies_note(copies: int) -> list[str]:
    note = f"The probe is not tested on {copies:,} images that are copies of ones that it was fitted on."
    return [note] if copies else []


def no_test_image(copies: int) -> QmfdistError:
    cause = "are copies of images that it was fitted on" if copies else "cannot be read"
    return QmfdistError(f"--probe has nothing to test on: the images that were set aside for it {cause}")
