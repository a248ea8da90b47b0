"""What any model's output means: its scores for the classes, if it has any, and one embedding an image."""

import threading
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from qmfdist.models.classifier.exported import Embedding, Scores

_HEAD = "the input of its last linear layer"
_CLASS_TOKENS = ("cls_token", "class_embedding", "class_token")


class Outputs(nn.Module):
    """Maps a batch to its scores and its embeddings, or to its embeddings alone. Call `study` first."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.training = model, False
        self.classifies, self.embedding = False, ""
        self.gives_probabilities = False
        self._class_token = any(name.endswith(_CLASS_TOKENS) for name, _ in model.named_parameters())
        self._last = _Last()
        for layer in model.modules():
            if isinstance(layer, nn.Linear | Embedding | Scores):
                layer.register_forward_hook(self._last.keep)

    def train(self, mode: bool = True) -> Self:
        """Converters call this, and an exported program refuses it."""
        return self

    def study(self, batch: Tensor, classifies: bool | None) -> None:
        """See on one batch where the embedding is, and unless that is known, whether the model classifies."""
        output = self._call(batch)
        scores, given, gave = _scores(output), self._last.given, self._last.gave
        linear = given is not None and len(given) == len(batch)
        # A linear layer may also lie deep inside. The last is a head only if the output ranks as its own.
        head = linear and scores is not None and gave is not None and _rank_alike(scores, gave)
        self.classifies = head if classifies is None else classifies
        if self.classifies:
            if scores is None:
                raise TypeError(f"it must return a tensor of scores, not {type(output).__name__}")
            if scores.ndim != 2 or len(scores) != len(batch) or scores.shape[1] < 2:
                raise ValueError(f"it must return N × classes scores, not the shape {tuple(scores.shape)}")
            self.gives_probabilities = _are_probabilities(scores)
        self.embedding = _HEAD if head else self._pooled(output)[0]
        if len(self(batch)[-1]) != len(batch):
            raise ValueError("it must return one row for each image")

    def forward(self, batch: Tensor) -> tuple[Tensor, ...]:
        output = self._call(batch)
        given = self._last.given
        embedding = given if self.embedding == _HEAD and given is not None else self._pooled(output)[1]
        scores = _scores(output) if self.classifies else None
        return (embedding.flatten(1),) if scores is None else (scores, embedding.flatten(1))

    def _call(self, batch: Tensor) -> Any:
        self._last.given = self._last.gave = None
        return self.model(batch)

    def _pooled(self, output: Any) -> tuple[str, Tensor]:
        """One vector for each image, and what it is."""
        values = _scores(output)
        if values is None and isinstance(output, Mapping):
            values = output.get("last_hidden_state")
            if not self._class_token and (pooled := output.get("pooler_output")) is not None:
                return "its pooled output", pooled
        if values is None:
            raise TypeError(f"it must return a tensor of features, not {type(output).__name__}")
        if values.ndim == 3 and self._class_token:
            return "its class token", values[:, 0]
        if values.ndim == 3:
            return "the mean of its tokens", values.mean(1)
        if values.ndim == 4:
            return "the mean of its feature map", values.mean((2, 3))
        if values.ndim != 2:
            raise ValueError(f"it must return N × features, not the shape {tuple(values.shape)}")
        return "its output", values


class _Last(threading.local):
    """What the latest linear layer was given and gave. A worker's threads share one model."""

    given: Tensor | None = None
    gave: Tensor | None = None

    def keep(self, layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        if not isinstance(layer, Scores):
            self.given = inputs[0] if inputs else None
        self.gave = output


def _are_probabilities(scores: Tensor) -> bool:
    tolerance = 1e-5 if scores.dtype == torch.float32 else 2e-2
    return bool((scores >= 0).all() and ((scores.float().sum(1) - 1).abs() < tolerance).all())


def _rank_alike(scores: Tensor, linear: Tensor) -> bool:
    """Whether one rises wherever the other does, as after a softmax."""
    if scores.ndim != 2 or scores.shape != linear.shape or scores.shape[1] < 2:
        return False
    return bool((torch.gather(scores, 1, linear.argsort(1)).diff() >= 0).all())


def _scores(output: object) -> Tensor | None:
    """The scores, whether a model returns them alone, first in a tuple, or under `logits`."""
    if isinstance(output, Mapping):
        output = output.get("logits")
    elif isinstance(output, tuple | list) and output:
        output = output[0]
    return output if isinstance(output, Tensor) else None
