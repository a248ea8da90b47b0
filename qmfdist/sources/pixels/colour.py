"""Any 8-bit image to sRGB, through its colour profile."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_SRGB = ImageCms.createProfile("sRGB")


def srgb(image: Image.Image, profile: object) -> tuple[Image.Image, bool]:
    """The image as RGB, or as L if it is plain grey, and whether its colours were converted."""
    mode = image.mode if image.mode in ("CMYK", "LAB") else "L" if image.mode in ("1", "L", "LA") else "RGB"
    image = image if image.mode == mode else image.convert(mode)
    if transform := profile_transform(profile, mode):
        return transform.apply(image), True
    return (image, False) if mode in ("L", "RGB") else (image.convert("RGB"), True)


def profile_transform(profile: object, mode: str) -> ImageCms.ImageCmsTransform | None:
    return _transform(profile, mode) if profile and isinstance(profile, bytes) else None


@lru_cache(maxsize=32)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is sRGB already, and for one that is unusable, which viewers ignore too."""
    try:
        transform = ImageCms.ImageCmsTransform(
            ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.ImageCmsProfile(_SRGB), mode, "RGB"
        )
    except (OSError, ValueError, ImageCms.PyCMSError):
        return None
    if mode == "RGB":
        grid = np.stack(np.meshgrid(*[np.arange(0, 256, 15, dtype=np.uint8)] * 3), -1).reshape(1, -1, 3)
        if np.abs(np.asarray(transform.apply(Image.fromarray(grid))) - grid.astype(int)).max() <= 1:
            return None
    return transform
