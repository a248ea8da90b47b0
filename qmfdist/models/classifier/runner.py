"""A loaded classifier: pixels in, predictions out."""

import copy
import hashlib
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier.exported import Embedding, Program, load_program
from qmfdist.models.classifier.preprocessing import ImageNetPreprocessing, OwnPreprocessing
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.classifier.results import ModelInfo, Predictions, batch_size
from qmfdist.models.classifier.spec import ClassifierSpec, Preprocess
from qmfdist.models.devices import choose_device, supports


class Classifier:
    def __init__(self, spec: ClassifierSpec) -> None:
        self.spec = spec
        self.device = choose_device(spec.device)
        self._dtype: torch.dtype = getattr(torch, spec.precision)
        if not supports(self.device, self._dtype):
            raise UsageError(f"this {self.device.type} has no {spec.precision}; use --precision float32")

        processor = None
        if spec.module is not None:
            program = Program(copy.deepcopy(spec.module))  # the caller's own keeps its mode and device
        elif os.path.isfile(spec.name) or spec.name.endswith(".pt2"):
            program = load_program(spec.name, spec.trust_code)
        else:
            module, processor = load_pretrained(spec.name, spec.trust_code)
            program = Program(module)
        self._preprocess: Preprocess = spec.preprocess or (
            OwnPreprocessing(processor) if processor else ImageNetPreprocessing(program.height, program.width)
        )
        self._fixed_batch = program.batch
        self._module = program.module.to(self.device, torch.float32)
        with suppress(NotImplementedError):  # an exported program keeps the mode that it was exported in
            self._module.eval()

        # Channels-last is a quarter faster, but a model of the user's may `view` its activations.
        self._layout = torch.contiguous_format
        if processor is not None:
            self._layout = torch.channels_last
            for layer in self._module.modules():
                if isinstance(layer, nn.Conv2d):
                    layer.weight.data = layer.weight.data.contiguous(memory_format=self._layout)

        self._thread = threading.local()  # a worker's threads share one classifier
        for layer in self._module.modules():
            if isinstance(layer, nn.Linear | Embedding):
                layer.register_forward_pre_hook(self._keep_embedding)

    def predict(self, images: Iterable[Pixels]) -> Predictions:
        """Run one or more images of any sizes through the model's preprocessing and the model."""
        return self.run([self.prepare(image) for image in images])

    def prepare(self, image: Pixels) -> Tensor:
        """The model's input for an image, which is small however large the image is."""
        return self._preprocess(Image.fromarray(image))

    def run(self, inputs: Sequence[Tensor]) -> Predictions:
        size = self._fixed_batch or batch_size(self.device.type)
        try:
            with torch.inference_mode():
                parts = [self._forward(inputs[start : start + size]) for start in range(0, len(inputs), size)]
        except (RuntimeError, TypeError, ValueError, AssertionError) as error:
            raise QmfdistError(f"the model {self.spec.name} failed on its input: {error}") from error
        embeddings = [embedding for _, embedding in parts if embedding is not None]
        return Predictions(
            torch.cat([scores for scores, _ in parts]).numpy(),
            torch.cat(embeddings).numpy() if len(embeddings) == len(parts) else None,
        )

    @cached_property
    def info(self) -> ModelInfo:
        probe = np.random.default_rng(0).integers(256, size=(240, 320, 3), dtype=np.uint8)
        classes = self.predict([probe]).log_probabilities.shape[1]
        digest = hashlib.sha256(self.prepare(probe).float().numpy().tobytes())
        for value in self._module.state_dict().values():
            if isinstance(value, Tensor):
                digest.update(value.detach().cpu().float().numpy().tobytes())
        labels = getattr(getattr(self._module, "config", None), "id2label", None) or {}
        names = tuple(str(labels.get(index, f"LABEL_{index}")) for index in range(classes))
        named = not all(name.startswith("LABEL_") for name in names)
        return ModelInfo(
            name=self.spec.name,
            classes=classes,
            class_names=names if named else None,
            device=self.device.type,
            precision=self.spec.precision,
            fingerprint=digest.hexdigest(),
            has_bfloat16=supports(self.device, torch.bfloat16),
        )

    def _forward(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
        padding = [inputs[-1]] * ((self._fixed_batch or 0) - len(inputs))
        batch = torch.stack([*inputs, *padding]).to(self.device, memory_format=self._layout)
        self._thread.embedding = None
        with torch.autocast(self.device.type, self._dtype, enabled=self._dtype != torch.float32):
            logits = _logits(self._module(batch))
        if logits.ndim != 2 or len(logits) != len(batch) or logits.shape[1] < 2:
            raise ValueError(f"it must return N × classes scores, not the shape {tuple(logits.shape)}")
        if not logits.isfinite().all():
            raise ValueError(f"it returned scores that are not finite, in {self.spec.precision}")
        scores = logits[: len(inputs)].float().log_softmax(1).cpu()
        embedding: Tensor | None = self._thread.embedding
        if embedding is None or len(embedding) != len(batch):
            return scores, None
        return scores, embedding[: len(inputs)].flatten(1).float().cpu()

    def _keep_embedding(self, _layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        """Every linear layer calls this, so the input of the last to run is what stays."""
        self._thread.embedding = inputs[0] if inputs else None


def _logits(output: object) -> Tensor:
    """The scores, whether a model returns them alone, first in a tuple, or under `logits`."""
    if isinstance(output, Mapping):
        output = output.get("logits")
    elif isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        raise TypeError(f"it must return a tensor of scores, not {type(output).__name__}")
    return output
