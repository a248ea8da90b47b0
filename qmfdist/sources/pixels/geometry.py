"""What is done to an image before it is encoded: its conversion to 8 bits, resizing and cropping."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from PIL import Image

from qmfdist.codecs.base import MAX_PIXELS
from qmfdist.errors import UsageError
from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels.placement import Placement, Size, turned_size

PIXEL_LIMIT = 178_956_970
"""The default of `max_pixels`. It is also where Pillow sees a decompression bomb."""
SCALER = 2
"""Scaler 1 is Pillow's `resize`. Scaler 2 is `bicubic`, after a large JPEG is decoded at a reduced size."""


@dataclass(frozen=True)
class Geometry:
    """Scale the short side to `resize`, shrink the long side to `max_side`, then cut the centre square.

    `resize` and `crop` give the pixels of torchvision's Resize (bicubic) and CenterCrop, which pads an
    image that is too small with black. Of a JPEG that is decoded at a reduced size, they give nearly those.
    """

    resize: int | None = None
    crop: int | None = None
    max_side: int | None = None
    ignore_exif: bool = False
    """Keep the pixels as they are stored, instead of turning them as the EXIF orientation says."""
    range: tuple[float, float] | None = None
    """The values that become black and white in an image of over 8 bits. Without it, each has its own."""
    alpha: str = "white"
    """Lay a transparent image over "white", or "drop" its alpha band."""
    max_pixels: int | None = None
    """A larger image is refused from its header alone."""
    scaler: int = SCALER
    """No option: a store records it, and keeps the one that it was begun with."""

    def __post_init__(self) -> None:
        for name, value in self._sizes().items():
            flag = "--" + name.replace("_", "-")
            if value is not None and (type(value) is not int or value < 1):
                raise UsageError(f"{flag} must be a whole number of pixels from 1, not {value!r}")
            if value and name != "max_side" and value * value > MAX_PIXELS:
                raise UsageError(f"{flag} {value} is over the limit of {MAX_PIXELS:,} pixels an image")
            if value and self.crop and self.crop > value:
                raise UsageError(f"--crop {self.crop} is larger than {flag} {value}")
        if self.range is not None:
            object.__setattr__(self, "range", _checked_range(self.range))
        if self.alpha not in ("white", "drop"):
            raise UsageError(f"--alpha must be white or drop, not {self.alpha!r}")
        if self.max_pixels is not None and (type(self.max_pixels) is not int or self.max_pixels < 1):
            raise UsageError(f"--max-pixels must be a whole number from 1, not {self.max_pixels!r}")

    @property
    def pixel_limit(self) -> int:
        return self.max_pixels or PIXEL_LIMIT

    @property
    def scales(self) -> bool:
        return bool(self.resize or self.max_side)

    def unscaled(self) -> "Geometry":
        return replace(self, resize=None, crop=None, max_side=None)

    def to_json(self) -> dict[str, Any]:
        """Beside the sizes, only options that are not the default, so that older records compare equal."""
        record: dict[str, Any] = self._sizes()
        if self.ignore_exif:
            record["ignore_exif"] = True
        if self.range:
            record["range"] = list(self.range)
        if self.alpha != "white":
            record["alpha"] = self.alpha
        if self.max_pixels:
            record["max_pixels"] = self.max_pixels
        return record

    def _sizes(self) -> dict[str, int | None]:
        return {"resize": self.resize, "crop": self.crop, "max_side": self.max_side}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Geometry":
        return cls(**record)

    def scaled_size(self, width: int, height: int) -> tuple[int, int]:
        """Width and height after scaling, before the crop."""
        if self.resize:
            short = min(width, height)
            width, height = width * self.resize // short, height * self.resize // short
        if self.max_side and (long := max(width, height)) > self.max_side:
            width, height = (max(1, round(side * self.max_side / long)) for side in (width, height))
        return width, height

    def place(self, source_size: Size, orientation: int = 1) -> Placement:
        """Where the pixels of a file of this size go."""
        scaled = self.scaled_size(*turned_size(source_size, orientation))
        if side := self.crop:
            left, top = (round((n - side) / 2) if n >= side else -((side - n) // 2) for n in scaled)
            return Placement(source_size, orientation, scaled, (left, top), (side, side))
        if scaled[0] * scaled[1] > MAX_PIXELS:
            raise BadImage(
                f"it would be stored with {scaled[0]}×{scaled[1]} pixels, over the limit of {MAX_PIXELS:,}"
                " (see --max-side)"
            )
        return Placement(source_size, orientation, scaled, (0, 0), scaled)


def placed(image: Image.Image, placement: Placement) -> Image.Image:
    """Scale and cut an upright image, as scaler 1 does."""
    width, height = scaled = placement.scaled_size
    left, top = placement.offset
    right, bottom = left + placement.size[0], top + placement.size[1]
    side = max(placement.size)
    if min(scaled) >= side and max(scaled) > 16 * side and scaled != image.size:
        # A sliver such as 1×5000 would grow to gigabytes: scale only the part that is kept.
        x, y = image.width / width, image.height / height
        box = (left * x, top * y, min(right * x, image.width), min(bottom * y, image.height))
        return image.resize(placement.size, Image.Resampling.BICUBIC, box)
    if scaled != image.size:
        image = image.resize(scaled, Image.Resampling.BICUBIC)
    return image if scaled == placement.size else image.crop((left, top, right, bottom))


def _checked_range(given: Any) -> tuple[float, float]:
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not is_pair or not all(isinstance(end, Real) and not isinstance(end, bool) for end in given):
        raise UsageError(f"--range takes two numbers, LOW,HIGH, not {given!r}")
    low, high = map(float, given)
    if not (low < high and math.isfinite(high - low)):
        raise UsageError(f"--range needs finite numbers with LOW below HIGH, not {low:g},{high:g}")
    return _plain(low), _plain(high)


def _plain(number: float) -> float:
    """4095 for 4095.0, as it is shown and recorded."""
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
