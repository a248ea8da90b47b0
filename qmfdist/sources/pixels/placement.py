"""Where a source image's pixels went when it was turned, scaled and cut."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Size = tuple[int, int]
Box = tuple[float, float, float, float]
"""Left, top, right and bottom."""

TURNS = {
    1: (False, False, False),
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}
"""For each EXIF orientation: whether to swap the axes, then to mirror x, then to mirror y."""


def turned_size(size: Size, orientation: int) -> Size:
    swapped, _, _ = TURNS[orientation]
    return (size[1], size[0]) if swapped else size


@dataclass(frozen=True)
class Placement:
    """How a stored image was made from its source file. Sizes are (width, height)."""

    source_size: Size
    """As the file stores it, before any turning."""
    orientation: int
    """The EXIF orientation that was applied, or 1 for none."""
    scaled_size: Size
    """After turning and scaling."""
    offset: tuple[int, int]
    """The left and top of the crop in the scaled image. Negative where it was padded."""
    size: Size
    """Of the stored image."""

    @property
    def upright_size(self) -> Size:
        """After turning, before scaling."""
        return turned_size(self.source_size, self.orientation)

    @property
    def scale(self) -> tuple[float, float]:
        """Stored pixels for each source pixel, along the stored image's x and y."""
        width, height = self.upright_size
        return self.scaled_size[0] / width, self.scaled_size[1] / height

    @property
    def is_identity(self) -> bool:
        same_size = self.source_size == self.scaled_size == self.size
        return same_size and self.orientation == 1 and self.offset == (0, 0)

    def points(self, xy: ArrayLike) -> NDArray[np.float64]:
        """Map N×2 (x, y) coordinates in the source file to the stored image.

        (0, 0) is the top left corner, and the first pixel's centre is (0.5, 0.5). A point that was cut off
        lands outside the stored image.
        """
        points = np.array(xy, np.float64)
        if points.shape == (0,):
            points = points.reshape(0, 2)
        if points.shape[-1:] != (2,):
            raise ValueError(f"points must be N×2, as (x, y), not of shape {points.shape}")
        swapped, *mirrored = TURNS[self.orientation]
        if swapped:
            points = points[..., ::-1]
        upright = np.where(mirrored, np.array(self.upright_size) - points, points)
        return np.asarray(upright * self.scale - self.offset, np.float64)

    def to_json(self) -> list[int]:
        return [*self.source_size, self.orientation, *self.scaled_size, *self.offset, *self.size]

    @classmethod
    def from_json(cls, record: Sequence[int]) -> "Placement":
        source_x, source_y, orientation, scaled_x, scaled_y, left, top, width, height = map(int, record)
        return cls((source_x, source_y), orientation, (scaled_x, scaled_y), (left, top), (width, height))
