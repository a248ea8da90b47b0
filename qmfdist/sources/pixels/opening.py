"""Open an image file, whatever its format, and say clearly why one cannot be read."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any, cast

from PIL import ExifTags, Image, UnidentifiedImageError

from qmfdist.codecs import jpeg_xl
from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels.geometry import PIXEL_LIMIT
from qmfdist.sources.pixels.placement import TURNS, Size

_POSTSCRIPT = (b"%!PS", b"\xc5\xd0\xd3\xc6")
_HEIC_BRANDS = {b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"hevm", b"hevs"}
_METADATA_IN_INFO = {"JPEG", "BMP", "PPM"}
_ORIENTING = {"exif", "xmp"}
_limit_lock = threading.RLock()


class NeedsExtra(BadImage):
    """The file may be sound, but the library that reads it is not installed."""

    @classmethod
    def to_read(cls, kind: str) -> "NeedsExtra":
        return cls(f"it is {kind}, which needs the extra `formats`: pip install 'qmfdist[formats]'")


@contextmanager
def reading(limit: int = PIXEL_LIMIT) -> Iterator[None]:
    """Let the libraries read up to `limit` pixels, and turn whatever they raise into BadImage."""
    try:
        # The warnings are about damaged metadata and large images.
        with warnings.catch_warnings(action="ignore"), _pillow_allowing(limit):
            yield
    except UnidentifiedImageError:
        raise BadImage("it is not an image in a known format, or its header is damaged") from None
    except Image.DecompressionBombError:
        raise BadImage(f"it has more pixels than the limit of {limit:,} (see --max-pixels)") from None
    except (BadImage, MemoryError):
        raise
    except Exception as error:  # the decoders raise nearly every type
        raise BadImage(f"it is truncated or damaged: {str(error).strip() or type(error).__name__}") from error


@contextmanager
def _pillow_allowing(limit: int) -> Iterator[None]:
    """Pillow's own limit is a global, which the caller's program gets back as it was."""
    if limit <= PIXEL_LIMIT:
        yield
        return
    with _limit_lock:
        before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, limit
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = before


def open_image(data: bytes, limit: int = PIXEL_LIMIT) -> Image.Image:
    """Read the header alone, except of JPEG XL. Call it inside `reading`."""
    if not data:
        raise BadImage("the file is empty")
    if data.startswith(_POSTSCRIPT):  # Pillow would run it through Ghostscript
        raise BadImage("it is a PostScript program, not an image")
    if _is_heic(data):
        image = _open_heic(data)
    elif data.startswith(jpeg_xl.MAGIC):
        image = _open_jpeg_xl(data, limit)
    else:
        image = Image.open(io.BytesIO(data))
    check_size(image.size, limit)
    return image


def check_size(size: Size, limit: int) -> None:
    if size[0] * size[1] > limit:
        raise Image.DecompressionBombError


def orientation_of(image: Image.Image) -> int:
    if image.format in _METADATA_IN_INFO and _ORIENTING.isdisjoint(image.info):
        return 1
    # ImageOps.exif_transpose also rewrites the EXIF block, which fails on many a damaged one.
    try:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return int(orientation) if orientation in TURNS else 1
    except Exception:
        return 1


def has_more_frames(image: Image.Image) -> bool:
    """Whether pictures follow the first, other than its previews. It may move the image to another frame."""
    try:
        if image.format == "MPO":
            entries = getattr(image, "mpinfo", {})[0xB002]
            return any(entry["Attribute"]["MPType"].startswith("Multi-Frame") for entry in entries)
        return image.format != "PSD" and bool(getattr(image, "is_animated", False))
    except Exception:  # what follows is damaged
        return False


def _is_heic(data: bytes) -> bool:
    if data[4:8] != b"ftyp":
        return False
    end = min(int.from_bytes(data[:4]), 256)
    brands = {data[start : start + 4] for start in range(8, end, 4)}
    return bool(brands & _HEIC_BRANDS) and data[8:12] not in (b"avif", b"avis")


def _open_heic(data: bytes) -> Image.Image:
    """The plugin turns the pixels itself, and clears the EXIF orientation."""
    plugin = _plugin("pillow_heif", "HEIC")
    try:
        image: Image.Image = plugin.HeifImageFile(io.BytesIO(data))
    except Exception as error:
        raise BadImage(f"it is HEIC, but truncated or damaged: {str(error).strip()}") from error
    return image


def _open_jpeg_xl(data: bytes, limit: int) -> Image.Image:
    _plugin("pillow_jxl", "JPEG XL")
    header = jpeg_xl.header(data)
    check_size(header.size, limit)
    image: Any
    try:
        if header.animated:  # the plugin would give the last frame
            frame = _plugin("imagecodecs", "JPEG XL").jpegxl_decode(data, index=0)
            image = Image.fromarray(frame if frame.dtype == "uint8" else (frame >> 8).astype("uint8"))
            image.format, image.is_animated = "JXL", True
        else:
            image = Image.open(io.BytesIO(data), formats=["JXL"])
    except (BadImage, MemoryError, Image.DecompressionBombError):
        raise
    except Exception as error:
        raise BadImage(f"it is JPEG XL, but truncated or damaged: {error}") from error
    if header.turned and not getattr(image, "jpeg", False):  # a packed JPEG comes out as it went in
        image.getexif()[ExifTags.Base.Orientation] = 1
    return cast(Image.Image, image)


def _plugin(module: str, kind: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise NeedsExtra.to_read(kind) from None
