"""Which part of each image a batch shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.crops import Crop
from qmfdist.errors import UsageError
from qmfdist.sources.pixels.rasters import covers

_TRIES = 10
DRAWS = 2 * _TRIES + 3
"""The uniform numbers that a sample takes: an area and a ratio for each try, a place, and a flip."""
CROPS = ("random", "center", None)


@dataclass(frozen=True)
class Framing:
    size: tuple[int, int]
    """The batch's height and width."""
    crop: str | None
    flip: bool
    scale: tuple[float, float]
    ratio: tuple[float, float]
    resize: int | None

    def __post_init__(self) -> None:
        if self.crop not in CROPS:
            raise UsageError(f"crop must be 'random', 'center' or None, not {self.crop!r}")
        for name, pair in (("scale", self.scale), ("ratio", self.ratio)):
            if len(pair) != 2 or not 0 < pair[0] <= pair[1] < math.inf:
                raise UsageError(f"{name} must be two numbers above 0, the lower first, not {pair!r}")
        if self.resize is not None and (self.crop != "center" or self.resize < max(self.size)):
            raise UsageError(
                f"resize goes with crop='center', and must be at least the size, not {self.resize!r}"
            )

    @property
    def is_random(self) -> bool:
        return self.flip or self.crop == "random"

    def of(self, height: int, width: int, draws: Sequence[float]) -> Crop:
        mirror = self.flip and draws[-1] < 0.5
        if self.crop == "center":
            return Crop(self._centre(height, width), mirror, cut_first=False)
        left, top, across, down = self._random(height, width, draws) if self.crop else (0, 0, width, height)
        return Crop((float(left), float(top), float(left + across), float(top + down)), mirror)

    def _random(self, height: int, width: int, draws: Sequence[float]) -> tuple[int, int, int, int]:
        """The distribution of torchvision's RandomResizedCrop, with its central fallback."""
        (least, most), (narrow, wide) = self.scale, self.ratio
        for attempt in range(_TRIES):
            area = height * width * (least + (most - least) * draws[2 * attempt])
            aspect = narrow * (wide / narrow) ** draws[2 * attempt + 1]
            across, down = round(math.sqrt(area * aspect)), round(math.sqrt(area / aspect))
            if 0 < across <= width and 0 < down <= height:
                return (
                    int(draws[-3] * (width - across + 1)),
                    int(draws[-2] * (height - down + 1)),
                    across,
                    down,
                )
        across, down = max(min(width, round(height * wide)), 1), max(min(height, round(width / narrow)), 1)
        return (width - across) // 2, (height - down) // 2, across, down

    def _centre(self, height: int, width: int) -> tuple[float, float, float, float]:
        """The box that torchvision's Resize and CenterCrop show."""
        short = self.resize or round(max(self.size) * 256 / 224)
        rows, columns = (short * side // min(height, width) for side in (height, width))
        top, left = round((rows - self.size[0]) / 2), round((columns - self.size[1]) / 2)
        x, y = width / columns, height / rows
        return left * x, top * y, (left + self.size[1]) * x, (top + self.size[0]) * y

    def follow(self, array: NDArray[Any], height: int, width: int, crop: Crop) -> NDArray[Any] | None:
        """A mask with its image's crop and flip, by nearest neighbour. None for an array of another shape."""
        bands_first = array.shape[1:] == (height, width) != array.shape[:2]
        if not (bands_first or covers(array.shape, (width, height))):
            return None
        axis = int(bands_first)
        left, top, right, bottom = crop.box
        rows = _nearest(top / height, bottom / height, array.shape[axis], self.size[0])
        columns = _nearest(left / width, right / width, array.shape[axis + 1], self.size[1])
        return array.take(rows, axis).take(columns[::-1] if crop.mirror else columns, axis + 1)


def _nearest(start: float, end: float, inputs: int, outputs: int) -> NDArray[np.intp]:
    centres = start + (np.arange(outputs) + 0.5) * (end - start) / outputs
    # A centre on the edge between two pixels takes the later, as in Pillow, whatever the rounding.
    return np.minimum(centres * inputs + 1e-9, inputs - 1).astype(np.intp)
