"""Decoded pixels in the format that a source file's name claims, with as little new loss as it allows."""

import io
from importlib import import_module
from typing import Any

from PIL import Image

from qmfdist.errors import QmfdistError
from qmfdist.jobs.naming import format_named

_SAVING: dict[str, dict[str, Any]] = {
    "jpg": {"format": "JPEG", "quality": 95, "subsampling": 0},
    "png": {"format": "PNG", "compress_level": 3},
    "webp": {"format": "WEBP", "lossless": True, "method": 0, "quality": 20},
    "avif": {"format": "AVIF", "quality": 95, "subsampling": "4:4:4", "speed": 8},
    "heic": {"quality": 95, "chroma": 444},
    "jxl": {"format": "JXL", "lossless": True, "effort": 2},
    "jp2": {"format": "JPEG2000"},
    "j2k": {"format": "JPEG2000", "no_jp2": True},
    "tif": {"format": "TIFF", "compression": "tiff_adobe_deflate"},
    "qmf": {"format": "QMF", "quality": 95},
    **{kind: {"format": "PPM"} for kind in ("pbm", "pgm", "pnm", "ppm")},
    **{kind: {"format": kind.upper()} for kind in ("bmp", "dib", "gif", "ico", "pcx", "qoi", "tga")},
}
_PLUGINS = {"heic": "pillow_heif", "jxl": "pillow_jxl"}
_MODES = {"pbm": "1", "pgm": "L"}
_LARGEST_ICON = 256


def has_format(name: str) -> bool:
    return format_named(name) in _SAVING


def saved_as(image: Image.Image, name: str) -> bytes:
    """PNG where the name claims no format."""
    kind = format_named(name) if has_format(name) else "png"
    try:
        plugin = import_module(_PLUGINS[kind]) if kind in _PLUGINS else None
    except ImportError:
        raise QmfdistError(f"writing {name} needs the extra qmfdist[formats]") from None
    if kind in _MODES:
        image = image.convert(_MODES[kind], dither=Image.Dither.NONE)
    file = io.BytesIO()
    saving: dict[str, Any] = _SAVING[kind] | ({"sizes": [image.size]} if kind == "ico" else {})
    try:
        if kind == "ico" and max(image.size) > _LARGEST_ICON:
            raise ValueError(f"an icon has at most {_LARGEST_ICON} pixels a side")
        if plugin and kind == "heic":
            plugin.from_pillow(image).save(file, **saving)
        else:
            image.save(file, **saving)
    except (OSError, ValueError, KeyError) as error:
        raise QmfdistError(
            f"cannot write {name} in its format: {error}; without --as-source it is PNG"
        ) from error
    return file.getvalue()
