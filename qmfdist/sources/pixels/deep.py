"""Images of over 8 bits, or with signed or floating-point values, and their scaling to 8 bits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels import tiffs
from qmfdist.sources.pixels.exact import Values, has_exact_colour, is_deep_colour, read_exact
from qmfdist.sources.pixels.mending import PNG
from qmfdist.sources.pixels.opening import open_image

Range = tuple[float, float]

SIXTEEN_BITS: Range = (0, 65535)


class Deep(NamedTuple):
    """An image as its file stores it, not yet turned."""

    colours: Values
    """H×W for grey, or H×W×3."""
    alpha: NDArray[np.uint8] | None = None
    bits: int = 16
    inverted: bool = False
    no_data: float | None = None
    premultiplied: bool = False

    def measured(self) -> Values:
        """The values that are measurements, flat: not NaN, infinite or the file's mark for no data."""
        valid = np.isfinite(self.colours)
        if self.no_data is not None:
            valid &= self.colours != self.no_data
        return np.asarray(self.colours[valid])

    def own_range(self) -> Range:
        """The scale of an image whose dataset has none."""
        if self.colours.dtype.kind != "f" and self.bits in (8, 12):
            return 0, 2**self.bits - 1
        top = np.nan_to_num(self.colours.astype(np.float32), posinf=0, neginf=0).max()
        if self.colours.dtype.kind == "f":
            return 0, next((white for white in (1, 255, 65535) if top <= white * 1.01), top)
        return 0, max(65535, top)

    def eight_bits(self, value_range: Range | None) -> tuple[Image.Image, bool]:
        """The image, and whether any value lay outside the range. What is not finite becomes the low end."""
        low, high = value_range or self.own_range()
        single = low == 0 and 1e-30 < high < 1e30
        real: Any = np.float32 if single else np.float64
        with np.errstate(all="ignore"):
            levels = np.where(np.isfinite(self.colours), self.colours.astype(real) - real(low), 0)
            levels *= real(255 / (high - low))
            outside = (levels < -0.5) | (levels > 255.5)
            if self.no_data is not None:
                outside &= self.colours != self.no_data
        if self.premultiplied and self.alpha is not None:
            opacity = np.maximum(self.alpha, 1) / np.float32(255)
            levels /= opacity if levels.ndim == 2 else opacity[..., None]
        pixels = np.rint(np.clip(levels, 0, 255)).astype(np.uint8)
        image = Image.fromarray(255 - pixels if self.inverted else pixels)
        if self.alpha is not None:
            image.putalpha(Image.fromarray(self.alpha))
        return image, bool(outside.any())


def may_be_deep(data: bytes) -> bool:
    """From the first bytes alone, with no decoder."""
    if data.startswith(PNG):
        return data[24:25] == b"\x10"
    return not data.startswith((b"\xff\xd8\xff", b"GIF8", b"RIFF", b"BM"))


def read_deep(data: bytes, limit: int) -> Deep | None:
    """None for an 8-bit image, of which only the header is read. Call it inside `reading`."""
    if not may_be_deep(data):
        return None
    if header := tiffs.header(data):
        return from_tiff_bands(read_exact(data, limit).values, header) if is_scaled_tiff(header) else None
    if not data.startswith(PNG):
        image = open_image(data, limit)
        if not (is_deep_grey(image) or (has_exact_colour(data) and is_deep_colour(image, data))):
            return None
    values, _, file = read_exact(data, limit)
    return _from_bands(values, file.info.get("transparency") if file else None)


def is_deep_grey(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def is_scaled_tiff(header: tiffs.Header) -> bool:
    """Deep inks and Lab have a fixed scale."""
    return header.is_deep and header.photometric <= tiffs.RGB


def from_grey(image: Image.Image) -> Deep:
    values = np.asarray(image)
    key = image.info.get("transparency")
    return Deep(values, _opaque_unless(values == key) if isinstance(key, int) else None)


def from_tiff_bands(values: Values, header: tiffs.Header) -> Deep:
    """Of more bands than a picture has, the first three are taken as red, green and blue."""
    if header.photometric > tiffs.RGB:
        raise BadImage(f"it is a TIFF in a colour space that is not supported (number {header.photometric})")
    bands = np.atleast_3d(values)
    grey_and_alpha = header.has_alpha and header.photometric != tiffs.RGB
    count = 1 if bands.shape[2] < 3 or grey_and_alpha else 3
    colours = bands[..., 0] if count == 1 else bands[..., :3]
    alpha = _eight_bit_alpha(bands[..., count]) if header.has_alpha and bands.shape[2] > count else None
    inverted = header.photometric == tiffs.WHITE_IS_ZERO
    return Deep(colours, alpha, header.bits, inverted, header.no_data, header.premultiplied)


def _from_bands(values: Values, key: Any) -> Deep:
    bands = np.atleast_3d(values)
    count = bands.shape[2]
    colours = bands[..., 0] if count < 3 else bands[..., :3]
    if count in (2, 4):
        return Deep(colours, _eight_bit_alpha(bands[..., -1]))
    return Deep(colours, None if key is None else _opaque_unless((bands == key).all(axis=2)))


def _opaque_unless(transparent: NDArray[np.bool_]) -> NDArray[np.uint8]:
    return np.where(transparent, np.uint8(0), np.uint8(255))


def _eight_bit_alpha(band: Values) -> NDArray[np.uint8]:
    opaque = 1 if band.dtype.kind == "f" else np.iinfo(band.dtype).max
    if opaque == 1 and np.nanmax(band) > 1.01:
        opaque = 255
    return np.asarray(np.rint(np.clip(np.nan_to_num(band / opaque), 0, 1) * 255), np.uint8)
