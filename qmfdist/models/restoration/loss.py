"""What the filter is trained to lower: the error in two models' features, and a little in the pixels."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from qmfdist.models.classifier import DEFAULT_MODEL
from qmfdist.models.classifier.preprocessing import DEVIATION, MEAN
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.defaults import BACKBONE
from qmfdist.models.restoration.network import error_unit

_PIXEL_WEIGHT = 0.02
_TEXTURE_WEIGHT = 1.5
_TOKEN_WEIGHT = 1.0
_BLOCKS, _PATCH = 3, 14


class FeatureLoss:
    """Compares the outputs of ResNet-50's second stage and DINOv2's third block. Later layers cost more."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        resnet: Any = load_pretrained(DEFAULT_MODEL)[0].resnet
        stages = nn.Sequential(resnet.embedder, *resnet.encoder.stages[:2]).eval()
        layer: Any
        for layer in list(stages.modules()):
            if isinstance(getattr(layer, "normalization", None), nn.BatchNorm2d):
                layer.convolution = fuse_conv_bn_eval(layer.convolution, layer.normalization)
                layer.normalization = nn.Identity()
        self._stages = stages.requires_grad_(False).to(device, dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
        backbone: Any = load_pretrained(BACKBONE, backbone=True)[0]
        backbone.encoder.layer = backbone.encoder.layer[:_BLOCKS]
        self._backbone = backbone.eval().requires_grad_(False).to(device, dtype)
        self._positions: dict[tuple[int, int], Tensor] = {}
        self._mean, self._deviation, self._dtype = MEAN.to(device), DEVIATION.to(device), dtype

    def __call__(self, restored: Tensor, originals: Tensor, level: Tensor) -> Tensor:
        """Each term is scaled by its usual size at the image's level, so that all rates count alike."""
        with torch.no_grad():
            wanted, tokens = self._features(originals), self._tokens(originals)
        error = self._features(restored) - wanted
        # Matching features place by place rewards blur where detail cannot be placed. Matching their
        # local means rewards bringing texture back, which works where enough of it is left.
        texture = _TEXTURE_WEIGHT * level * _power(functional.avg_pool2d(error, 6))
        features = (_power(error) + texture) / (wanted.square().mean() + 1e-6) * 6**level
        turned = (self._tokens(restored) - tokens).square().sum(2).mean(1) * 6**level
        pixels = _power(restored - originals) / error_unit(level) ** 2
        loss: Tensor = (features + _TOKEN_WEIGHT * turned + _PIXEL_WEIGHT * pixels).mean()
        return loss

    def _features(self, images: Tensor) -> Tensor:
        inputs = ((images - self._mean) / self._deviation).to(self._dtype, memory_format=torch.channels_last)
        features: Tensor = self._stages(inputs)
        return features.float()

    def _tokens(self, images: Tensor) -> Tensor:
        """The patch tokens, less their mean over the features and of unit length."""
        height, width = size = images.shape[2] // _PATCH * _PATCH, images.shape[3] // _PATCH * _PATCH
        inputs = ((images[..., :height, :width] - self._mean) / self._deviation).to(self._dtype)
        embeddings = self._backbone.embeddings
        patches = embeddings.patch_embeddings(inputs)
        tokens = torch.cat([embeddings.cls_token.expand(len(images), -1, -1), patches], 1)
        if size not in self._positions:  # scaling them would take longer than the blocks
            self._positions[size] = embeddings.interpolate_pos_encoding(tokens, height, width).detach()
        tokens = self._backbone.encoder(tokens + self._positions[size]).last_hidden_state[:, 1:].float()
        return functional.normalize(tokens - tokens.mean(2, keepdim=True), dim=2)


def _power(errors: Tensor) -> Tensor:
    return errors.square().mean((1, 2, 3))
