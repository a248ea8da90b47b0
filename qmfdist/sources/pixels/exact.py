"""An image file's values as it stores them: no palette, profile, scaling or turning is applied."""

import io
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels import tiffs
from qmfdist.sources.pixels.mending import PNG, decode
from qmfdist.sources.pixels.opening import open_image, orientation_of
from qmfdist.sources.pixels.placement import TURNS

Values = NDArray[Any]

_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
_UNDOING = {6: 8, 8: 6}
_JPEG_2000_SIZES = b"\xff\x4f\xff\x51"


class Exact(NamedTuple):
    values: Values
    """H×W or H×W×C."""
    orientation: int
    """The file's own, which was not applied."""
    image: Image.Image | None
    """For its format, palette and metadata. None for a TIFF."""


def turned(values: Values, orientation: int) -> Values:
    swapped, mirror_x, mirror_y = TURNS[orientation]
    values = values.swapaxes(0, 1) if swapped else values
    return values[:: -1 if mirror_y else 1, :: -1 if mirror_x else 1]


def read_exact(data: bytes, limit: int) -> Exact:
    """The first frame. Call it inside `reading`."""
    if header := tiffs.header(data):
        return Exact(_tiff_values(data, header, limit), header.orientation, None)
    image, data, _ = decode(data, limit)
    values = _pillow_values(image, data, limit)
    return Exact(values, orientation_of(image), image)


def first_plane(data: bytes, header: tiffs.Header, limit: int) -> Values:
    """Of a TIFF that stores its bands apart."""
    return np.atleast_3d(_tiff_values(data, header._replace(bands=1), limit))[..., 0]


def is_deep_colour(image: Image.Image, data: bytes) -> bool:
    """Whether Pillow gives 8 bits a band of a file that has more."""
    if image.mode.startswith(("I", "F")):
        return False
    if data.startswith(PNG):
        return data[24] == 16
    if image.format == "PPM":
        return _netpbm_white(data) > 255
    return image.format == "JPEG2000" and _jpeg_2000_bits(data) > 8


def has_exact_colour(data: bytes) -> bool:
    """Whether `read_exact` can read this format's deep colour."""
    return data.startswith((PNG, b"P6"))


def _tiff_values(data: bytes, header: tiffs.Header, limit: int) -> Values:
    try:
        return tiffs.values(data, limit)
    except (MemoryError, Image.DecompressionBombError):
        raise
    except Exception as refusal:  # Pillow has the usual compressions with no extra, and forgives other faults
        try:
            values = _pillow_tiff_values(open_image(data, limit), data, header, limit)
        except (OSError, ValueError):
            raise refusal from None
        if values is None:
            raise
    return turned(values, _UNDOING.get(header.orientation, header.orientation))


def _pillow_tiff_values(image: Image.Image, data: bytes, header: tiffs.Header, limit: int) -> Values | None:
    """None where Pillow would alter them. It has turned them."""
    grey_and_alpha_planes = header.planar and header.bands == 2
    if header.premultiplied or grey_and_alpha_planes or len(image.getbands()) != header.bands:
        return None
    if header.bits > 8 and header.bands > 1:
        return None if header.planar else _both_bytes(image, data, limit)
    if data.startswith(b"MM") and image.mode in ("I", "F"):  # Pillow swaps the bytes twice
        stored = np.asarray(image).astype(f"{header.kind}{header.bits // 8}")
        return stored.byteswap() if not _rawmode(open_image(data, limit)).endswith("N") else stored
    values = _array(image)
    if header.bits <= 8 and header.photometric == tiffs.WHITE_IS_ZERO:
        values = ~values
    if image.mode == "L" and header.bits < 8:
        values = values // (255 // (2**header.bits - 1))
    return values if header.bits < 8 else values.astype(f"{header.kind}{(header.bits + 7) // 8}")


def _pillow_values(image: Image.Image, data: bytes, limit: int) -> Values:
    if is_deep_colour(image, data):
        if data.startswith(PNG):
            return _both_bytes(image, data, limit)
        if data.startswith(b"P6"):
            start = _unloaded_tile(data).offset
            bands = np.frombuffer(data, ">u2", image.width * image.height * 3, start)
            return bands.reshape(image.height, image.width, 3).astype(np.uint16)
        raise BadImage(f"it is {image.format} colour of over 8 bits, which cannot be read exactly")
    values = _array(image)
    # Pillow stretches these two formats to 8 or 16 bits.
    if image.format == "PPM" and image.mode not in ("1", "F"):
        white = _netpbm_white(data)
        stretched, dtype = (255, np.uint8) if white <= 255 else (65535, np.uint16)
        return np.asarray(np.rint(values * (white / stretched)), dtype)
    if image.format == "JPEG2000" and image.mode in ("L", "I;16"):
        return values >> max(8 * values.itemsize - _jpeg_2000_bits(data), 0)
    return values


def _array(image: Image.Image) -> Values:
    if image.mode == "1":  # Pillow's True is the byte 255
        return np.asarray(np.asarray(image.convert("L")) > 0)
    values = np.array(image)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _both_bytes(image: Image.Image, data: bytes, limit: int) -> Values:
    """Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low one."""
    again: Any = open_image(data, limit)
    rawmode = _rawmode(again)
    grey_and_alpha = rawmode == "LA;16B"
    other = "RGBA" if grey_and_alpha else rawmode[:-1] + _OTHER_BYTE[rawmode[-1]]
    again.tile = [
        tile._replace(args=other if isinstance(tile.args, str) else (other, *tile.args[1:]))
        for tile in again.tile
    ]
    if grey_and_alpha:
        return np.asarray(again).view(">u2").astype(np.uint16)
    return np.asarray(np.asarray(image, np.uint16) << 8 | np.asarray(again))


def _rawmode(unloaded: Any) -> str:
    arguments = unloaded.tile[0].args
    return str(arguments if isinstance(arguments, str) else arguments[0])


def _unloaded_tile(data: bytes) -> Any:
    image: Any = Image.open(io.BytesIO(data))
    return image.tile[0]


def _netpbm_white(data: bytes) -> int:
    tile = _unloaded_tile(data)
    if tile.codec_name == "raw" or isinstance(tile.args, str):
        return 65535 if "16" in str(tile.args) else 255
    return int(tile.args[-1])


def _jpeg_2000_bits(data: bytes) -> int:
    return data[data.find(_JPEG_2000_SIZES) + 42] % 128 + 1
