"""What every codec offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import DecodeError, UsageError

Pixels: TypeAlias = NDArray[np.uint8]
"""An image as a C-contiguous H×W×3 RGB array."""

Region: TypeAlias = tuple[int, int, int, int]
"""Left, top, right and bottom, as Pillow's `crop` takes them."""

MAX_PIXELS = 1 << 28
"""No codec writes a larger image, and no decoder takes memory for one."""


@dataclass(frozen=True)
class Codec(ABC):
    """An encoder. A subclass's fields are its options, which it validates when it is made."""

    name: ClassVar[str]
    default_quality: ClassVar[float]

    @abstractmethod
    def encode(self, pixels: Pixels, quality: float) -> bytes:
        """Encode at a quality from 0 to 100. The same arguments give the same bytes."""

    def steps(self) -> Sequence[float] | None:
        """The qualities that give different results, rising; None where the scale is continuous."""
        return None

    def alternatives(self) -> Sequence["Codec"]:
        """Other settings of this codec to try for one image, when its sizes jump over a wanted rate."""
        return ()


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise DecodeError(f"the image claims {width}×{height} pixels, over the limit of {MAX_PIXELS:,}")


def output_buffer(height: int, width: int, out: Pixels | None) -> Pixels:
    """The array that a decoder fills: the caller's, once checked, or a new one."""
    check_size(height, width)
    shape = (height, width, 3)
    if out is None:
        return np.empty(shape, np.uint8)
    check_buffer(out, shape)
    if not (out.flags.c_contiguous and out.flags.writeable):
        raise UsageError("out must be C-contiguous and writable")
    return out


def check_buffer(out: Pixels, shape: tuple[int, ...]) -> Pixels:
    """The caller's array, if it is of `uint8` and has this shape."""
    if not isinstance(out, np.ndarray) or out.shape != shape or out.dtype != np.uint8:
        found = f"{out.dtype} of shape {out.shape}" if isinstance(out, np.ndarray) else type(out).__name__
        raise UsageError(f"out must be a uint8 array of shape {shape}, not {found}")
    return out
