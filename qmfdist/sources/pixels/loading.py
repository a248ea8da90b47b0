"""An image file's bytes to the RGB pixels that a viewer shows."""

import io
import warnings
from functools import lru_cache

import numpy as np
from PIL import ExifTags, Image, ImageCms, UnidentifiedImageError

from qmfdist.codecs.base import Pixels
from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels.geometry import Geometry

PIXEL_LIMIT = 178_956_970
"""A larger image is refused from its header alone. It is also where Pillow sees a decompression bomb."""

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SRGB = ImageCms.createProfile("sRGB")
_BITS_PER_SAMPLE, _PHOTOMETRIC = 258, 262


def load_image(data: bytes, geometry: Geometry | None = None) -> Pixels:
    """The format is told from the bytes, never from a name. Raises BadImage."""
    if not data:
        raise BadImage("the file is empty")
    if data.startswith((b"%!PS", b"\xc5\xd0\xd3\xc6")):  # Pillow would run it through Ghostscript
        raise BadImage("it is a PostScript program, not an image")
    try:
        with warnings.catch_warnings(action="ignore"):  # about damaged metadata and large images
            image = as_shown(Image.open(io.BytesIO(data)), turned=not (geometry and geometry.ignore_exif))
    except UnidentifiedImageError:
        raise BadImage("it is not an image in a known format, or its header is damaged") from None
    except Image.DecompressionBombError:
        raise BadImage(f"it has more pixels than the limit of {PIXEL_LIMIT:,}") from None
    except (BadImage, MemoryError):
        raise
    except Exception as error:  # Pillow's decoders raise nearly every type
        raise BadImage(f"it is truncated or damaged: {error or type(error).__name__}") from error
    return np.array(geometry.apply(image) if geometry else image)


def as_shown(image: Image.Image, turned: bool = True) -> Image.Image:
    """The current frame in 8-bit sRGB, upright, over white."""
    if image.width * image.height > PIXEL_LIMIT:
        raise Image.DecompressionBombError
    key = _colour_key(image)
    image.load()
    if key is not None:
        image.info["transparency"] = key
    turn, profile = _turn(image) if turned else None, image.info.get("icc_profile")
    image = _eight_bits(image)
    alpha = None
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("1", "L", "LA", "La") else "RGBA")
        alpha = image.getchannel("A")
    image = _srgb(image, profile)
    if alpha:
        image = Image.composite(image, Image.new("RGB", image.size, "white"), alpha)
    return image if turn is None else image.transpose(turn)


def _colour_key(image: Image.Image) -> int | tuple[int, ...] | None:
    """A PNG's transparent colour on the 8-bit scale. Pillow scales the pixels but not this colour."""
    key, tiles = image.info.get("transparency"), getattr(image, "tile", None)
    if image.format != "PNG" or key is None or not tiles:
        return None
    if tiles[0].args == "RGB;16B":
        return tuple(value >> 8 for value in key)
    top = {"L;2": 3, "L;4": 15}.get(tiles[0].args)
    return key * 255 // top if top and key <= top else None


def _turn(image: Image.Image) -> Image.Transpose | None:
    # ImageOps.exif_transpose also rewrites the EXIF block, which fails on many a damaged one.
    try:
        return _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:
        return None


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep grey, which Pillow's `convert` would clip to white."""
    if not image.mode.startswith(("I", "F")):
        return image
    values = np.asarray(image)
    levels = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    tags = getattr(image, "tag_v2", {})
    if image.mode == "F":
        white = next((top for top in (1, 255, 65535) if levels.max() <= top * 1.01), levels.max())
    else:
        white = 4095 if tags.get(_BITS_PER_SAMPLE) == (12,) else max(65535, levels.max())
    grey = np.rint(np.clip(levels * np.float32(255 / white), 0, 255)).astype(np.uint8)
    if tags.get(_PHOTOMETRIC) == 0:  # white is zero, which Pillow undoes only at 8 bits and fewer
        grey = 255 - grey
    if isinstance(key := image.info.get("transparency"), int):
        grey[values == key] = 255
    return Image.fromarray(grey)


def _srgb(image: Image.Image, profile: object) -> Image.Image:
    mode = image.mode if image.mode in ("CMYK", "LAB") else "L" if image.mode in ("1", "L", "LA") else "RGB"
    image = image if image.mode == mode else image.convert(mode)
    transform = _transform(profile, mode) if profile and isinstance(profile, bytes) else None
    if transform:
        return transform.apply(image)
    return image if mode == "RGB" else image.convert("RGB")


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
