"""A Hugging Face model with no classifier, such as DINOv2: pixels in, tokens out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier.preprocessing import ImageNetPreprocessing, OwnPreprocessing
from qmfdist.models.classifier.pretrained import architectures, load_pretrained
from qmfdist.models.classifier.spec import ClassifierSpec
from qmfdist.models.devices import choose_device, supports


def is_backbone(spec: ClassifierSpec) -> bool:
    """Whether the model's configuration names a bare model. One that cannot be read is left to fail later."""
    return any(name.endswith("Model") for name in architectures(spec.name))


class Backbone:
    def __init__(self, spec: ClassifierSpec) -> None:
        self._name, self._device = spec.name, choose_device(spec.device)
        self._dtype: torch.dtype = getattr(torch, spec.precision)
        if not supports(self._device, self._dtype):
            raise UsageError(f"this {self._device.type} has no {spec.precision}; use --precision float32")
        module, processor = load_pretrained(spec.name, spec.trust_code, backbone=True)
        self._module: Any = module.to(self._device, torch.float32).eval()
        self._preprocess = OwnPreprocessing(processor) if processor else ImageNetPreprocessing()

    def tokens(self, images: Sequence[Pixels]) -> NDArray[np.float32]:
        """Images × tokens × width, each of unit length. The class token is first."""
        batch = torch.stack([self._preprocess(Image.fromarray(image)) for image in images]).to(self._device)
        reduced = torch.autocast(self._device.type, self._dtype, enabled=self._dtype != torch.float32)
        try:
            with torch.inference_mode(), reduced:
                tokens = self._module(pixel_values=batch).last_hidden_state
        except (RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise QmfdistError(f"the model {self._name} failed on its input: {error}") from error
        if tokens.ndim != 3 or tokens.shape[1] < 2:
            raise QmfdistError(f"{self._name} is neither a classifier nor a transformer with a class token")
        return torch.nn.functional.normalize(tokens.float(), dim=2).cpu().numpy()
