"""An image file's bytes to the RGB pixels that a viewer shows."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.sources.pixels.colour import profile_transform, srgb
from qmfdist.sources.pixels.frame import first_frame
from qmfdist.sources.pixels.geometry import Geometry, placed
from qmfdist.sources.pixels.opening import has_more_frames, reading
from qmfdist.sources.pixels.placement import Placement

_PLAIN_FORMATS = {"JPEG", "MPO", "PNG", "WEBP", "AVIF", "GIF"}  # an MPO is a JPEG with a preview
_DEFAULT = Geometry()


class Loaded(NamedTuple):
    pixels: Pixels
    placement: Placement
    remarks: frozenset[str]
    """Of "alpha" (not all opaque), "deep" (scaled to 8 bits), "clipped" and "frames" (some left out)."""
    plain: bool
    """Whether the file is in a common format, and Pillow's `open` and `convert("RGB")` give these pixels."""


def load_image(data: bytes, geometry: Geometry | None = None) -> Pixels:
    """The pixels of `load`."""
    return load(data, geometry).pixels


def load(data: bytes, geometry: Geometry | None = None) -> Loaded:
    """The first frame in 8-bit sRGB, upright, scaled and cut. Raises BadImage.

    The format is told from the bytes, never from a name.
    """
    geometry = geometry or _DEFAULT
    with reading(geometry.pixel_limit):
        frame = first_frame(data, geometry)
        placement = geometry.place(frame.source_size, frame.orientation)
        image, alpha = _split_alpha(frame.image)
        in_vectors = geometry.scaler > 1 and placement.scaled_size != placement.upright_size
        # A colour profile takes longer than all else, so it is spared what will be cut off.
        later = profile_transform(frame.profile, "RGB") if in_vectors and image.mode == "RGB" else None
        image, converted = srgb(image, None if later else frame.profile)
        remarks = frame.remarks
        if alpha:
            remarks.add("alpha")
            if geometry.alpha == "white":
                image = Image.composite(image, Image.new(image.mode, image.size, "white"), alpha)
        if in_vectors:
            from qmfdist.sources.pixels.bicubic import scaled  # numba takes a while to import

            pixels = scaled(_rgb(image), frame.extent, placement, later.apply if later else None)
        else:
            pixels = np.array(_rgb(placed(image, placement)))
        if frame.file and has_more_frames(frame.file):
            remarks.add("frames")
    common = frame.file is not None and frame.file.format in _PLAIN_FORMATS
    plain = common and placement.is_identity and not (remarks or converted or frame.mended)
    return Loaded(pixels, placement, frozenset(remarks), plain)


def prepare(geometry: Geometry) -> None:
    """Load the kernels that `load` will need, so that no image is charged with it."""
    if geometry.scaler > 1 and geometry.scales:
        from qmfdist.sources.pixels.bicubic import scaled

        scaled(Image.new("RGB", (2, 2)), (0.0, 0.0, 2.0, 2.0), Geometry(1).place((2, 2)))


def _rgb(image: Image.Image) -> Image.Image:
    return image if image.mode == "RGB" else image.convert("RGB")


def _split_alpha(image: Image.Image) -> tuple[Image.Image, Image.Image | None]:
    """The image, and its alpha band unless it is all opaque."""
    if not image.has_transparency_data:
        return image, None
    image = image.convert("LA" if image.mode in ("1", "L", "LA", "La") else "RGBA")
    alpha = image.getchannel("A")
    return image, None if alpha.getextrema() == (255, 255) else alpha
