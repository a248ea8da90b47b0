"""The restoration filter as a layer to put in front of a model."""

import os

import torch
from torch import Tensor, nn

from qmfdist.codecs.checks import check_integer
from qmfdist.errors import UsageError
from qmfdist.models.restoration.network import Network
from qmfdist.models.restoration.restorer import load_restorer


class RestorationFilter(nn.Module):
    """Undoes part of a codec's damage in images that it encoded at `quality`.

    It takes 3×H×W or N×3×H×W floats from 0 to 1, before any resizing or normalisation, and returns the
    same. Its weights are frozen until `requires_grad_()` is called; gradients pass through it.
    `version=1` takes the filter that is shipped for images in version 1 of `qmf`.
    """

    def __init__(
        self,
        quality: float,
        codec: str = "qmf",
        weights: str | os.PathLike[str] | None = None,
        version: int = 2,
    ) -> None:
        super().__init__()
        if not 0 <= quality <= 100:
            raise UsageError(f"the quality must be from 0 to 100, not {quality!r}")
        self.quality = quality
        check_integer("version", version, 1, 2)
        restorer = load_restorer(codec, weights)
        self.network = Network.from_weights(
            (restorer.older if restorer.older and version == 1 else restorer).weights
        )

    def forward(self, images: Tensor, quality: float | Tensor | None = None) -> Tensor:
        """`quality` replaces the filter's own: one number, or one for each image."""
        if images.ndim not in (3, 4) or images.shape[-3] != 3 or not images.is_floating_point():
            raise UsageError(
                f"the filter takes N×3×H×W floats, not {images.dtype} of shape {tuple(images.shape)}"
            )
        batch = images if images.ndim == 4 else images[None]
        qualities = torch.as_tensor(self.quality if quality is None else quality).to(batch)
        restored: Tensor = self.network(batch, qualities.expand(batch.shape[0]))
        return restored if images.ndim == 4 else restored[0]

    def extra_repr(self) -> str:
        return f"quality={self.quality:g}"
