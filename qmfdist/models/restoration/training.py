"""Trains the restoration filter for a codec."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from qmfdist.models.devices import supports
from qmfdist.models.restoration.loss import FeatureLoss
from qmfdist.models.restoration.network import Network
from qmfdist.models.restoration.pairs import Pairs
from qmfdist.models.restoration.weights import Weights

_BATCH, _CROP = 4, 96
_KERNEL_RATE, _BIAS_RATE = 0.015, 0.002
_MOMENTUM = 0.9
_WARM_UP = 20


def train(
    pairs: Pairs,
    start: Weights | None,
    steps: int,
    seed: int,
    device: torch.device,
    progress: Callable[[int, int], None],
) -> Network:
    """Train from `start`, or else from a filter that changes nothing."""
    random = np.random.default_rng(seed)
    network = _first_network(pairs, start, seed).to(device)
    dtype = torch.bfloat16 if supports(device, torch.bfloat16) else torch.float32
    loss = FeatureLoss(device, dtype)
    kernels = _Muon([value for value in network.parameters() if value.ndim > 1])
    biases = torch.optim.Adam(value for value in network.parameters() if value.ndim == 1)
    for step in range(steps):
        *images, chosen = (torch.from_numpy(array).to(device) for array in pairs.batch(_BATCH, _CROP, random))
        originals, decoded = (batch.permute(0, 3, 1, 2) / 255 for batch in images)
        with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
            restored = network(decoded, chosen)
        network.zero_grad()
        loss(restored, originals, network.level(chosen)).backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        pace = min((step + 1) / _WARM_UP, 1 - step / steps)
        biases.param_groups[0]["lr"] = pace * _BIAS_RATE
        biases.step()
        kernels.step(pace * _KERNEL_RATE)
        progress(step + 1, steps)
    return network


def _first_network(pairs: Pairs, start: Weights | None, seed: int) -> Network:
    if start:
        return Network.from_weights(Weights(start.codec, pairs.span, start.arrays)).requires_grad_()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = Network(pairs.span)
    for value in network.layers[-1].parameters():
        nn.init.zeros_(value)
    return network


class _Muon:
    """Momentum with each kernel's update made orthogonal (Muon), which gets further than Adam in
    the same steps. torch's own takes no convolution kernels."""

    def __init__(self, kernels: Sequence[Tensor]) -> None:
        self._kernels = kernels
        self._velocities = [torch.zeros_like(kernel) for kernel in kernels]

    def step(self, rate: float) -> None:
        with torch.no_grad():
            for kernel, velocity in zip(self._kernels, self._velocities, strict=True):
                assert kernel.grad is not None
                velocity.mul_(_MOMENTUM).add_(kernel.grad)
                update = (kernel.grad + _MOMENTUM * velocity).flatten(1)
                update = update / (update.norm() + 1e-12)
                for _ in range(5):  # Newton-Schulz steps push every singular value toward 1
                    square = update @ update.T
                    update = 3.4445 * update + (2.0315 * square @ square - 4.775 * square) @ update
                kernel.mul_(1 - 0.02 * rate).sub_(update.view_as(kernel), alpha=rate)
