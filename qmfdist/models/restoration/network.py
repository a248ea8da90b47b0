"""The restoration filter: a small network that undoes part of a codec's damage."""

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional

from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError
from qmfdist.models.restoration.weights import Weights

Window: TypeAlias = tuple[slice, slice]

WIDTH = 32
LAYERS = 4
MARGIN = 2 * LAYERS + 4
"""An output pixel depends on no input pixel further away than this. Even, so tiles keep the 2×2 grid."""

TILE = 512
"""A larger image is filtered in tiles of this side, so memory does not grow with it."""

FADE = 0.2
"""Past the best quality that it was trained on, the filter fades out over this share of its range."""


class Network(nn.Module):
    """A 2×2 pixel unshuffle, four 3×3 convolutions and a residual output, told the image's quality."""

    def __init__(self, qualities: tuple[float, float]) -> None:
        super().__init__()
        self.qualities = qualities
        # In: the detail of 4 pixels × 3 colours, their local mean, and the quality.
        widths = [16, *[WIDTH] * (LAYERS - 1), 12]
        self.layers = nn.ModuleList(nn.Conv2d(a, b, 3, padding=1) for a, b in itertools.pairwise(widths))

    @classmethod
    def from_weights(cls, weights: Weights) -> "Network":
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers as they were
            network = cls(weights.qualities)
        try:
            network.load_state_dict({name: torch.tensor(array) for name, array in weights.arrays.items()})
        except RuntimeError as error:
            raise QmfdistError(f"these weights are not of the restoration filter: {error}") from error
        return network.requires_grad_(False).eval()

    def to_weights(self, codec: str) -> Weights:
        arrays = {name: value.cpu().contiguous().numpy() for name, value in self.state_dict().items()}
        return Weights(codec, self.qualities, arrays)

    def level(self, quality: Tensor) -> Tensor:
        """0 at the lowest quality of the training, 1 at the highest."""
        low, high = self.qualities
        return (quality - low) / (high - low)

    def restore(self, pixels: Pixels, quality: float) -> Pixels:
        """Filter one image. Beside the result, this takes the memory of one tile."""
        device = next(self.parameters()).device
        level = self.level(torch.tensor([quality], device=device))
        result = pixels.copy()
        if level >= 1 + FADE:
            return result
        with torch.inference_mode():
            for padded, inner, place in _tiles(*pixels.shape[:2]):
                tile = torch.tensor(pixels[padded], device=device).permute(2, 0, 1)[None] / 255
                filtered = self._filter(tile, level)[0].permute(1, 2, 0)[inner]
                result[place] = (filtered * 255).round().byte().cpu().numpy()
        return result

    def forward(self, images: Tensor, quality: Tensor) -> Tensor:
        """Filter N×3×H×W images with values from 0 to 1, each of its own quality."""
        level = self.level(quality)
        height, width = images.shape[-2:]
        if max(height, width) <= TILE:
            return self._filter(images, level)
        result = torch.empty_like(images)
        for padded, inner, place in _tiles(height, width):
            filtered = self._filter(images[..., padded[0], padded[1]], level)
            result[..., place[0], place[1]] = filtered[..., inner[0], inner[1]]
        return result

    def _filter(self, images: Tensor, level: Tensor) -> Tensor:
        height, width = images.shape[-2:]
        level = level.view(-1, 1, 1, 1)
        strength = ((1 + FADE - level) / FADE).clamp(0, 1)
        level = level.clamp(0, 1)
        unit = error_unit(level)

        even = images
        if height % 2 or width % 2:
            even = functional.pad(images, (0, width % 2, 0, height % 2), mode="replicate")
        cells = functional.pixel_unshuffle(even, 2)
        mean = functional.avg_pool2d(
            torch.unflatten(cells, 1, (3, 4)).mean(2), 3, 1, 1, count_include_pad=False
        )
        detail = (cells - mean.repeat_interleave(4, 1)) / unit
        planes = [detail, 2 * mean - 1, (2 * level - 1).expand_as(mean[:, :1])]
        features = torch.cat(planes, 1).contiguous(memory_format=torch.channels_last)

        *hidden, last = self.layers
        for layer in hidden:
            features = layer(features).relu_()
        correction = functional.pixel_shuffle(last(features), 2)[..., :height, :width]
        return torch.addcmul(images, correction.to(images.dtype), (unit * strength).to(images.dtype)).clamp(
            0, 1
        )


def error_unit(level: Tensor) -> Tensor:
    """About the size of a codec's errors, which shrink fourfold over the range. Measuring detail and
    correction in this unit lets one set of weights serve every rate."""
    unit: Tensor = 0.06 * 0.25**level
    return unit


def _tiles(height: int, width: int) -> Iterator[tuple[Window, Window, Window]]:
    """Each tile with its margin, the tile's place in that, and its place in the image."""
    for corner in itertools.product(range(0, height, TILE), range(0, width, TILE)):
        rows, columns = map(_spans, corner)
        yield (rows[0], columns[0]), (rows[1], columns[1]), (rows[2], columns[2])


def _spans(start: int) -> tuple[slice, slice, slice]:
    before = min(start, MARGIN)
    return (
        slice(start - before, start + TILE + MARGIN),
        slice(before, before + TILE),
        slice(start, start + TILE),
    )
