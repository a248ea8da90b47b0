"""The resizing and cropping that an image gets before it is encoded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from PIL import Image

from qmfdist.codecs.base import MAX_PIXELS
from qmfdist.errors import UsageError
from qmfdist.sources.item import BadImage


@dataclass(frozen=True)
class Geometry:
    """Scale the short side to `resize`, shrink the long side to `max_side`, then cut the centre square.

    `resize` and `crop` give the pixels of torchvision's Resize (bicubic) and CenterCrop, which pads an
    image that is too small with black.
    """

    resize: int | None = None
    crop: int | None = None
    max_side: int | None = None
    ignore_exif: bool = False
    """Keep the pixels as they are stored, instead of turning them as the EXIF orientation says."""

    def __post_init__(self) -> None:
        for name, value in self._sizes().items():
            flag = "--" + name.replace("_", "-")
            if value is not None and (type(value) is not int or value < 1):
                raise UsageError(f"{flag} must be a whole number of pixels from 1, not {value!r}")
            if value and name != "max_side" and value * value > MAX_PIXELS:
                raise UsageError(f"{flag} {value} is over the limit of {MAX_PIXELS:,} pixels an image")
            if value and self.crop and self.crop > value:
                raise UsageError(f"--crop {self.crop} is larger than {flag} {value}")

    def to_json(self) -> dict[str, int | None]:
        return self._sizes() | ({"ignore_exif": True} if self.ignore_exif else {})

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

    def apply(self, image: Image.Image) -> Image.Image:
        width, height = size = self.scaled_size(*image.size)
        if not self.crop:
            if width * height > MAX_PIXELS:
                raise BadImage(f"resizing gives {width}×{height} pixels, over the limit of {MAX_PIXELS:,}")
            return image if size == image.size else image.resize(size, Image.Resampling.BICUBIC)
        side = self.crop
        left, top = (round((n - side) / 2) if n >= side else -((side - n) // 2) for n in size)
        if min(size) >= side and max(size) > 16 * side and size != image.size:
            # A sliver such as 1×5000 would grow to gigabytes: scale only the part that is kept.
            x, y = image.width / width, image.height / height
            box = (
                left * x,
                top * y,
                min((left + side) * x, image.width),
                min((top + side) * y, image.height),
            )
            return image.resize((side, side), Image.Resampling.BICUBIC, box)
        if size != image.size:
            image = image.resize(size, Image.Resampling.BICUBIC)
        return image.crop((left, top, left + side, top + side))
