"""A loaded classifier or backbone: pixels in, predictions and embeddings out."""

import copy
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier.converted import Converted, NotConverted, is_worth_converting
from qmfdist.models.classifier.exported import Program, load_program
from qmfdist.models.classifier.outputs import Outputs
from qmfdist.models.classifier.preprocessing import ImageNetPreprocessing, OwnPreprocessing
from qmfdist.models.classifier.pretrained import load_either, load_pretrained
from qmfdist.models.classifier.results import ModelInfo, Predictions, batch_size
from qmfdist.models.classifier.spec import ClassifierSpec
from qmfdist.models.devices import choose_device, supports

_WITNESSES = 32


class Classifier:
    def __init__(self, spec: ClassifierSpec) -> None:
        self.spec = spec
        self.device = choose_device(spec.device)
        self._dtype: torch.dtype = getattr(torch, spec.precision)
        if not supports(self.device, self._dtype):
            raise UsageError(f"this {self.device.type} has no {spec.precision}; use --precision float32")

        processor, stock = None, False
        classifies = None if spec.role == "backbone" else True
        if spec.module is not None:
            program = Program(copy.deepcopy(spec.module))  # the caller's own keeps its mode and device
        elif os.path.isfile(spec.name) or spec.name.endswith(".pt2"):
            program = load_program(spec.name, spec.trust_code)
        else:
            if spec.role == "classifier":
                module, processor = load_pretrained(spec.name, spec.trust_code)
            else:
                module, processor, classifies = load_either(spec.name, spec.trust_code)
            program, stock = Program(module), not spec.trust_code
        self._recipe = (
            OwnPreprocessing(processor) if processor else ImageNetPreprocessing(program.height, program.width)
        )
        self._fixed_batch = program.batch
        self._module = program.module.to(self.device, torch.float32)
        with suppress(NotImplementedError):  # an exported program keeps the mode that it was exported in
            self._module.eval()

        self._outputs = Outputs(self._module)
        self._layout = torch.contiguous_format
        self._examples = [self.prepare(_example(*size)) for size in [(240, 320), (320, 240)]]
        with self._running():
            self._outputs.study(self._stacked(self._examples[:1]), classifies)
        self._converted, self._unconverted = self._convert(stock)

        # Channels-last is a quarter faster, but a model of the user's may `view` its activations.
        if processor is not None and self._converted is None:
            self._layout = torch.channels_last
            for layer in self._module.modules():
                if isinstance(layer, nn.Conv2d):
                    layer.weight.data = layer.weight.data.contiguous(memory_format=self._layout)

    def predict(self, images: Iterable[Pixels]) -> Predictions:
        """Run one or more images of any sizes through the model's preprocessing and the model."""
        return self.run([self.prepare(image) for image in images])

    def prepare(self, image: Pixels, whole: bool = False) -> Tensor:
        """The model's input for an image, which is small however large the image is.

        One that has the input's size is taken to be cropped already, unless it is known to be `whole`.
        """
        picture = Image.fromarray(image)
        return self.spec.preprocess(picture) if self.spec.preprocess else self._recipe(picture, whole)

    def run(self, inputs: Sequence[Tensor]) -> Predictions:
        size = self._fixed_batch or batch_size(self.device.type)
        with self._running():
            parts = [self._forward(inputs[start : start + size]) for start in range(0, len(inputs), size)]
        return Predictions.joined(parts)

    @cached_property
    def info(self) -> ModelInfo:
        answer = self.run(self._examples[:1])
        classes = answer.log_probabilities.shape[1]
        config: Any = getattr(self._module, "config", None)
        digest = hashlib.sha256(self._examples[0].float().numpy().tobytes())
        digest.update(f"{classes} {self._outputs.embedding}".encode())
        for value in self._module.state_dict().values():
            if isinstance(value, Tensor):
                digest.update(value.detach().cpu().float().numpy().tobytes())
        labels = getattr(config, "id2label", None) or {}
        names = tuple(str(labels.get(index, f"LABEL_{index}")) for index in range(classes))
        named = not all(name.startswith("LABEL_") for name in names)
        outputs = answer.log_probabilities[0], answer.embeddings[0]
        sums = [part.sum() for values in outputs for part in np.array_split(values, _WITNESSES // 2)]
        return ModelInfo(
            name=self.spec.shown_name,
            classes=classes,
            class_names=names if named else None,
            device=self.device.type,
            precision=self.spec.precision,
            fingerprint=digest.hexdigest(),
            has_bfloat16=supports(self.device, torch.bfloat16),
            embedding=self._outputs.embedding,
            runtime="torch" if self._converted is None else "onnxruntime",
            unconverted=self._unconverted,
            witness=tuple(map(float, sums)),
        )

    def _convert(self, stock: bool) -> tuple[Converted | None, str | None]:
        """The model in ONNX Runtime; or else why not, if it should have been."""
        wanted = self.spec.runtime == "auto" and (self.device.type, self._dtype) == ("cpu", torch.float32)
        one_size = len({example.shape for example in self._examples}) == 1
        if not (wanted and one_size and is_worth_converting(self._module)):
            return None, None
        try:
            return Converted(self._outputs, self._examples, self._fixed_batch, stock), None
        except NotConverted as error:
            return None, str(error)

    @contextmanager
    def _running(self) -> Iterator[None]:
        reduced = torch.autocast(self.device.type, self._dtype, enabled=self._dtype != torch.float32)
        try:
            with torch.no_grad(), reduced:
                yield
        except (RuntimeError, TypeError, ValueError, AssertionError, AttributeError) as error:
            raise QmfdistError(f"the model {self.spec.name} failed on its input: {error}") from error

    def _stacked(self, inputs: Sequence[Tensor]) -> Tensor:
        padding = [inputs[-1]] * ((self._fixed_batch or 0) - len(inputs))
        return torch.stack([*inputs, *padding]).to(self.device, memory_format=self._layout)

    def _forward(self, inputs: Sequence[Tensor]) -> Predictions:
        batch, converted = self._stacked(inputs), self._converted
        outputs = (
            converted(batch) if converted and batch.shape[1:] == converted.shape else self._outputs(batch)
        )
        if not all(output.isfinite().all() for output in outputs):
            raise ValueError(f"it returned values that are not finite, in {self.spec.precision}")
        *logits, embeddings = (output[: len(inputs)].float().cpu() for output in outputs)
        if self._outputs.gives_probabilities:
            logits = [logits[0].clamp_min(torch.finfo(torch.float32).tiny).log()]
        scores = logits[0].log_softmax(1) if logits else torch.empty(len(inputs), 0)
        return Predictions(scores.numpy(), embeddings.numpy())


def _example(height: int, width: int) -> Pixels:
    """Noise on a ramp, which lies another way in a tall image than in a wide one."""
    noise = np.random.default_rng(0).integers(128, size=(height, width, 3))
    ramp = np.linspace(0, 127, width)[:, None] * (1, 0.5, 0) if width > height else 0
    return np.asarray(noise + ramp, np.uint8)
