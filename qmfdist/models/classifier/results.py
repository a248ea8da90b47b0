"""What a loaded classifier sends back: facts about itself, and its predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray


def batch_size(device: str) -> int:
    """Images in one pass. On a processor, a larger batch falls out of the cache and runs slower."""
    return 4 if device == "cpu" else 64


@dataclass(frozen=True)
class ModelInfo:
    """What a loaded classifier says of itself."""

    name: str
    classes: int
    """0 for a backbone, which gives embeddings alone."""
    class_names: tuple[str, ...] | None
    device: str
    precision: str
    fingerprint: str
    """Changes with the weights and the preprocessing."""
    has_bfloat16: bool
    embedding: str = ""
    """Which of its values are the embedding, in words."""
    runtime: str = "torch"
    unconverted: str | None = None
    """Why it runs in torch, where ONNX Runtime was tried."""
    witness: tuple[float, ...] = field(default=(), compare=False, repr=False)
    """Sums of its outputs for a fixed image. They change with its code, which the fingerprint cannot see."""

    def has_witness(self, witness: ArrayLike) -> bool:
        """Two models can have the same weights and other code."""
        return bool(np.allclose(witness, self.witness, rtol=1e-4, atol=1e-3))

    @property
    def notes(self) -> list[str]:
        slower = f"{self.name} runs in torch, which is slower than ONNX Runtime: {self.unconverted}."
        return [slower] if self.unconverted else []

    @property
    def task_size(self) -> int:
        """Images in one task. It does not depend on the cluster, so neither do the results."""
        return 2 * batch_size(self.device)


@dataclass(frozen=True)
class Predictions:
    """A classifier's output for N images."""

    log_probabilities: NDArray[np.float32]
    """N × classes. A backbone has no classes."""
    embeddings: NDArray[np.float32]
    """N × D."""

    @classmethod
    def joined(cls, parts: Sequence[Predictions]) -> Predictions:
        scores = np.concatenate([part.log_probabilities for part in parts])
        return cls(scores, np.concatenate([part.embeddings for part in parts]))

    @property
    def classes(self) -> int:
        return int(self.log_probabilities.shape[1])

    def __getitem__(self, image: int) -> Predictions:
        """The predictions for one of the images."""
        one = slice(image, image + 1)
        return Predictions(self.log_probabilities[one], self.embeddings[one])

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

    def similarity(self, original: Predictions) -> NDArray[np.float64]:
        """The cosine between each embedding and its original's."""
        a, b = self.embeddings.astype(np.float64), original.embeddings.astype(np.float64)
        norms = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
        same = (a == b).all(axis=1).astype(np.float64)
        return np.asarray(np.divide((a * b).sum(axis=1), norms, out=same, where=norms > 0).clip(-1, 1))
