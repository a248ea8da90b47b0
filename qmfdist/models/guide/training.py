"""The guide in torch, and its fit to the teachers' maps."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.qmf import guide
from qmfdist.codecs.qmf.guide import DILATIONS, FEATURES, SIDE, WEIGHTS, WIDTH
from qmfdist.codecs.qmf.layout import Array

_BATCH, _RATE, _DECAY = 32, 0.006, 0.7
_TEMPER, _TURNED = 0.7, 0.3


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv2d(FEATURES, WIDTH, 3, stride=2)
        self.layers = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, padding=n, dilation=n) for n in DILATIONS)
        self.means = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 1, bias=False) for _ in DILATIONS)
        self.last = nn.Conv2d(WIDTH, 1, 1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.first(features.permute(0, 3, 1, 2)).relu()
        for layer, mean in zip(self.layers, self.means, strict=True):
            hidden = hidden + (layer(hidden) + mean(hidden.mean((2, 3), keepdim=True))).relu()
        octaves: Tensor = self.last(hidden)[:, 0]
        return octaves

    def record(self) -> Array:
        """The weights as the kernels take them."""
        values = {name: value.numpy() for name, value in self.state_dict().items()}
        numbers, record = range(len(DILATIONS)), np.zeros(1, WEIGHTS)
        record["first"] = values["first.weight"].transpose(2, 3, 1, 0)
        record["layers"] = [values[f"layers.{n}.weight"].transpose(2, 3, 1, 0) for n in numbers]
        record["means"] = [values[f"means.{n}.weight"][:, :, 0, 0].T for n in numbers]
        record["biases"] = [values["first.bias"], *(values[f"layers.{n}.bias"] for n in numbers)]
        record["last"] = values["last.weight"].ravel()
        return record


def examples(
    photos: Sequence[Pixels], maps: Sequence[Array], each: int, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """Features and sensitivities, for crops of each photo that are mirrored and recoloured at random."""
    random, features, targets = np.random.default_rng(seed), [], []
    for photo, teachers in zip(photos, maps, strict=True):
        # A few places hold much of one draw, and of no other: a root keeps them from deciding the fit.
        tempered = teachers**_TEMPER
        mixed = (tempered / tempered.mean(axis=(1, 2), keepdims=True)).mean(axis=0)
        for _ in range(each):
            sides = np.minimum(random.uniform(0.55, 1.15) * random.uniform(0.8, 1.2, 2), 1)
            corner, mirror = random.uniform(0, 1 - sides), random.choice([1, -1])
            box = np.concatenate([corner, corner + sides])
            view, target = (
                _crop(photo, box, guide.THUMBNAIL)[:, ::mirror],
                _crop(mixed, box, SIDE)[:, ::mirror],
            )
            if random.random() < _TURNED:
                view, target = view.swapaxes(0, 1), target.T
            colours = random.uniform(0.7, 1.2) * (np.eye(3) + random.normal(0, 0.07, (3, 3)))
            recoloured = (view @ colours.astype(np.float32)).clip(0, 255)
            features.append(guide.features_of(recoloured.astype(np.uint8, order="C")))
            targets.append(target)
    return torch.tensor(np.array(features)), torch.tensor(np.array(targets))


def _crop(values: Array, box: Array, side: int) -> Array:
    left, top, right, bottom = (box.clip(0, 1) * len(values)).tolist()
    return np.asarray(
        Image.fromarray(values).resize((side, side), Image.Resampling.BILINEAR, (left, top, right, bottom))
    )


def divergence(octaves: Tensor, features: Tensor, targets: Tensor) -> Tensor:
    """The KL divergence of the guide's map from the teachers'. Flat places count little."""
    detail = functional.avg_pool2d(features[:, None, 1:, 1:, guide.DETAIL], 2)[:, 0]
    exposure = 0.1 + torch.sigmoid(3 * detail + 1.5)
    guesses = functional.log_softmax((_TEMPER * np.log(2) * octaves + exposure.log()).flatten(1), 1)
    shares = functional.normalize((targets * exposure).flatten(1), p=1)
    return functional.kl_div(guesses, shares, reduction="batchmean")


def train(features: Tensor, targets: Tensor, steps: int, seed: int = 0) -> Network:
    torch.manual_seed(seed)
    network = Network()
    optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        picks = torch.randint(len(features), (_BATCH,))
        optimiser.zero_grad()
        divergence(network(features[picks]), features[picks], targets[picks]).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
        schedule.step()
    return network.requires_grad_(False)
