"""Exact values back into an image file."""

import io
import struct
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image

from qmfdist.sources.pixels import tiffs
from qmfdist.sources.pixels.exact import Values, read_exact
from qmfdist.sources.pixels.mending import PNG

_LOSSLESS_OPTIONS: dict[str, dict[str, Any]] = {
    "BMP": {},
    "GIF": {"optimize": False},
    "JPEG2000": {},
    "PCX": {},
    "PNG": {},
    "PPM": {},
    "QOI": {},
    "TGA": {},
    "WEBP": {"lossless": True, "exact": True},
}
_PNG_COLOUR_TYPES = {2: 4, 3: 2, 4: 6}


def written(values: Values, like: Image.Image, limit: int) -> bytes:
    """In the format of `like`, with its palette, if that gives the values back. Else PNG, or else TIFF."""
    if values.dtype == np.uint16 and values.ndim == 3:
        return _deep_colour_png(values)
    image = Image.fromarray(values)
    if like.mode == "P" and like.palette:
        image.putpalette(_palette(like, int(values.max()) + 1), like.palette.mode)
    if "transparency" in like.info:
        image.info["transparency"] = like.info["transparency"]
    for kind in (like.format, "PNG"):
        if kind in _LOSSLESS_OPTIONS:
            file = io.BytesIO()
            with suppress(OSError, ValueError, KeyError):  # the format has no such mode or size
                image.save(file, kind, **_LOSSLESS_OPTIONS[kind])
                again = read_exact(file.getvalue(), limit).values
                if again.dtype == values.dtype and np.array_equal(again, values, equal_nan=True):
                    return file.getvalue()
    return tiffs.written(values)


def _palette(image: Image.Image, least_entries: int) -> list[int]:
    """Long enough for every index, since Pillow chooses the bit depth by its length."""
    assert image.palette
    colours = image.getpalette(image.palette.mode) or []
    return colours + [0] * (least_entries * len(image.palette.mode) - len(colours))


def _deep_colour_png(values: Values) -> bytes:
    """Pillow writes 16 bits only for grey. Optical flow and normal maps come in colour."""
    height, width, bands = values.shape
    rows = values.astype(">u2").reshape(height, -1).view(np.uint8)
    unfiltered = np.pad(rows, ((0, 0), (1, 0)))
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", width, height, 16, _PNG_COLOUR_TYPES[bands]),
        b"IDAT" + zlib.compress(unfiltered.tobytes()),
        b"IEND",
    ]
    return PNG + b"".join(
        (len(each) - 4).to_bytes(4) + each + zlib.crc32(each).to_bytes(4) for each in chunks
    )
