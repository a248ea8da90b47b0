"""From pixels to a model's input.

An image that has the input's size is not resized or cropped again, unless it is said to be `whole`.
"""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from qmfdist.sources.imagenet import CHANNEL_STATISTICS

MEAN, DEVIATION = (torch.tensor(values).view(3, 1, 1) for values in CHANNEL_STATISTICS)

_MAX_ASPECT = 32


class OwnPreprocessing:
    """What a Hugging Face model's image processor does."""

    def __init__(self, processor: Any) -> None:
        self._processor = processor
        self._crops = "shortest_edge" in processor.to_dict().get("size", {})
        wide, tall = (self._run(Image.new("RGB", size)).shape for size in [(400, 300), (300, 400)])
        self._size = (wide[2], wide[1]) if wide == tall else None

    def __call__(self, image: Image.Image, whole: bool = False) -> Tensor:
        if image.size == self._size and not whole:
            return self._run(image, do_resize=False, do_center_crop=False)
        return self._run(_trimmed(image) if self._crops else image)

    def _run(self, image: Image.Image, **options: bool) -> Tensor:
        # Left to guess, the processor takes the first axis of an image 3 pixels high for its colours.
        batch = self._processor(image, input_data_format="channels_last", return_tensors="pt", **options)
        values: Tensor = batch["pixel_values"][0]
        return values if values.shape[0] == 3 else values.permute(2, 0, 1)


class ImageNetPreprocessing:
    """The usual recipe, for a model that brings none: bicubic resize, the central 87.5%, and
    ImageNet's mean and deviation."""

    def __init__(self, height: int = 224, width: int = 224) -> None:
        self._size = (width, height)

    def __call__(self, image: Image.Image, whole: bool = False) -> Tensor:
        width, height = self._size
        if image.size != self._size or whole:
            image = _trimmed(image)
            scale = max(int(width / 0.875) / image.width, int(height / 0.875) / image.height) + 1e-9
            size = (int(image.width * scale), int(image.height * scale))
            image = _centre(image.resize(size, Image.Resampling.BICUBIC), width, height)
        return (torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255 - MEAN) / DEVIATION


def _trimmed(image: Image.Image) -> Image.Image:
    """The middle of a thin strip. Resizing 1×5000 by its short side would take a gigabyte, for the
    crop to throw away."""
    longest = _MAX_ASPECT * min(image.size)
    if max(image.size) <= longest:
        return image
    return _centre(image, min(image.width, longest), min(image.height, longest))


def _centre(image: Image.Image, width: int, height: int) -> Image.Image:
    left, top = (image.width - width) // 2, (image.height - height) // 2
    return image.crop((left, top, left + width, top + height))
