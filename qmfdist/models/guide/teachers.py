"""Where real models are sensitive in a photo: what the encoder's guide learns to predict."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from qmfdist.codecs.base import Pixels
from qmfdist.models.classifier.preprocessing import DEVIATION, MEAN
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.defaults import BACKBONE
from qmfdist.models.guide.resnet18 import load_resnet18

_CLASSIFIER_DRAWS, _BACKBONE_DRAWS = 4, 2


class Teachers:
    def __init__(self) -> None:
        self._classifier = load_resnet18()
        self._backbone = load_pretrained(BACKBONE, backbone=True)[0].eval().requires_grad_(False)

    def maps(self, pixels: Pixels) -> NDArray[np.float32]:
        """For ResNet-18 and DINOv2: the squared gradient of the output, in each 8×8 patch.

        A draw is one random direction of the output, in the metric by which its change is measured.
        """
        image = torch.tensor(pixels).permute(2, 0, 1)[None].div(255).requires_grad_()
        inputs = (image - MEAN) / DEVIATION
        scores = self._classifier(inputs).log_softmax(1)
        token = functional.normalize(self._backbone(inputs).pooler_output)
        maps = [
            _energy(image, scores * (scores.detach() / 2).exp(), _CLASSIFIER_DRAWS),
            _energy(image, token, _BACKBONE_DRAWS),
        ]
        return torch.stack(maps).numpy()


def _energy(image: Tensor, output: Tensor, draws: int) -> Tensor:
    energies = []
    for _ in range(draws):
        (gradient,) = torch.autograd.grad(output, image, torch.randn_like(output), retain_graph=True)
        coarse = functional.avg_pool2d(gradient, 2)  # a photo has little to lose at the finest scale
        energies.append(functional.avg_pool2d(coarse.square().sum(1), 4)[0])
    return torch.stack(energies).mean(0)
