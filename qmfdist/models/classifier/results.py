"""What a loaded classifier sends back: facts about itself, and its predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


def batch_size(device: str) -> int:
    """Images in one pass. On a processor, a larger batch falls out of the cache and runs slower."""
    return 4 if device == "cpu" else 64


@dataclass(frozen=True)
class ModelInfo:
    """What a loaded classifier says of itself."""

    name: str
    classes: int
    class_names: tuple[str, ...] | None
    device: str
    precision: str
    fingerprint: str
    """Changes with the weights and the preprocessing."""
    has_bfloat16: bool

    @property
    def task_size(self) -> int:
        """Images in one task. It does not depend on the cluster, so neither do the results."""
        return 2 * batch_size(self.device)


@dataclass(frozen=True)
class Predictions:
    """A classifier's output for N images."""

    log_probabilities: NDArray[np.float32]
    """N × classes."""
    embeddings: NDArray[np.float32] | None
    """N × D: what the last linear layer was given. None where the model has no such layer."""

    def __getitem__(self, image: int) -> Predictions:
        """The predictions for one of the images."""
        one = slice(image, image + 1)
        return Predictions(
            self.log_probabilities[one], None if self.embeddings is None else self.embeddings[one]
        )

    @property
    def top1(self) -> NDArray[np.intp]:
        return np.asarray(self.log_probabilities.argmax(axis=1))

    @property
    def top5(self) -> NDArray[np.intp]:
        """The five likeliest classes of each image, the likeliest first."""
        return np.argsort(-self.log_probabilities, axis=1, kind="stable")[:, :5]

    @property
    def confidence(self) -> NDArray[np.float32]:
        return np.asarray(np.exp(self.log_probabilities.max(axis=1)))

    def divergence(self, original: Predictions) -> NDArray[np.float64]:
        """KL(original ‖ these) of each image, in nats."""
        reference = original.log_probabilities.astype(np.float64)
        return np.asarray((np.exp(reference) * (reference - self.log_probabilities)).sum(axis=1).clip(0))

    def similarity(self, original: Predictions) -> NDArray[np.float64] | None:
        """The cosine between each embedding and its original's."""
        if self.embeddings is None or original.embeddings is None:
            return None
        a, b = self.embeddings.astype(np.float64), original.embeddings.astype(np.float64)
        norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
        same = (a == b).all(axis=1).astype(np.float64)
        return np.asarray(np.divide((a * b).sum(axis=1), norms, out=same, where=norms > 0).clip(-1, 1))
