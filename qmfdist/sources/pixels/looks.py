"""A quick look at a file, to tell a mask from a picture."""

import math
from typing import NamedTuple

import numpy as np

from qmfdist.codecs import jpeg_xl
from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels import tiffs
from qmfdist.sources.pixels.deep import is_deep_grey
from qmfdist.sources.pixels.exact import Values, is_deep_colour, read_exact
from qmfdist.sources.pixels.mending import PNG, without_metadata
from qmfdist.sources.pixels.opening import open_image, reading
from qmfdist.sources.pixels.placement import Size

_ANY_SIZE = 1 << 40
_MOST_DECODED = 1 << 26
"""Values, over all bands. A larger file is judged by its header and its length."""
_MOST_JUDGED, _MOST_NEAR_JUDGED = 1 << 18, 1 << 15
_LOSSY_FORMATS = {"JPEG", "MPO", "AVIF", "HEIF", "JXL", "QMF"}

_FEW_VALUES, _PIXELS_PER_VALUE = 32, 16
_MANY_VALUES, _FLAT_SHARE = 256, 0.85
_NEAR_LEVELS, _NEAR_TOLERANCE, _NEAR_SHARE = 4, 8, 0.95


class Looks(NamedTuple):
    size: Size
    """Width and height as the file stores them."""
    lossless: bool
    channels: int
    """1 for a palette."""
    deep: bool
    is_mask: bool
    """Lossless, with few distinct values."""
    near_mask: bool
    """Lossy, with nearly all its pixels close to a few levels."""


def inspect(data: bytes) -> Looks | None:
    """None if it is no image that can be opened. One whose pixels are damaged is no mask."""
    try:
        with reading():
            data = without_metadata(data) if data.startswith(PNG) else data
            looks = _from_header(data)
    except (BadImage, MemoryError):
        return None
    count = looks.size[0] * looks.size[1] * looks.channels
    if count > _MOST_DECODED:  # only large flat areas pack this well
        return looks._replace(is_mask=looks.lossless and len(data) * 50 < count)
    try:
        with reading():
            values = _some_rows(read_exact(data, _MOST_DECODED).values)
            if looks.lossless:
                return looks._replace(is_mask=_is_mask(values))
            return looks._replace(near_mask=_is_near_mask(values))
    except (BadImage, MemoryError):
        return looks


def _from_header(data: bytes) -> Looks:
    if header := tiffs.header(data):
        return Looks(header.size, header.lossless, header.bands, header.is_deep, False, False)
    if data.startswith(jpeg_xl.MAGIC) and math.prod(size := jpeg_xl.header(data).size) > _MOST_DECODED // 4:
        return Looks(size, False, 3, False, False, False)  # opening it would decode it
    image = open_image(data, _ANY_SIZE)
    lossless = _is_lossless_webp(data) if image.format == "WEBP" else image.format not in _LOSSY_FORMATS
    deep = is_deep_grey(image) or is_deep_colour(image, data)
    return Looks(image.size, lossless, len(image.getbands()), deep, False, False)


def _is_lossless_webp(data: bytes) -> bool:
    start = 12
    while (kind := data[start : start + 4]) not in (b"VP8 ", b"VP8L", b""):
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        start += 24 if kind == b"ANMF" else 8 + length + length % 2
    return kind == b"VP8L"


def _some_rows(values: Values) -> Values:
    """H×W×C, with whole rows so that neighbours stay neighbours."""
    step = -(-values.shape[0] * values.shape[1] // _MOST_JUDGED)
    rows = values[min(step, len(values)) // 2 :: step, :_MOST_JUDGED]
    return np.ascontiguousarray(np.atleast_3d(rows))


def _is_mask(values: Values) -> bool:
    height, width, _ = values.shape
    raw = values.view(np.uint8).reshape(height, width, -1)
    keys = np.zeros((height, width), np.uint64)
    for index in range(raw.shape[2]):  # one number for each pixel
        keys = keys * np.uint64(257) + raw[..., index]
    distinct = len(np.unique(keys))
    if distinct > _MANY_VALUES or distinct * _PIXELS_PER_VALUE > keys.size:
        return False
    same_as_left = keys[:, 1:] == keys[:, :-1]
    if distinct <= _FEW_VALUES:
        return True
    # A picture on a plain background is flat too, so the commonest value does not count.
    levels, counts = np.unique(keys, return_counts=True)
    foreground = same_as_left[keys[:, 1:] != levels[counts.argmax()]]
    return bool(foreground.size and foreground.mean() >= _FLAT_SHARE)


def _is_near_mask(values: Values) -> bool:
    """Whether two to four colours, well apart, cover nearly all of it."""
    if values.dtype != np.uint8:
        return False
    pixels = values.reshape(-1, values.shape[2])[:: values.size // _MOST_NEAR_JUDGED | 1, :3].astype(np.int16)
    rest = pixels
    levels: list[Values] = []
    while len(levels) < _NEAR_LEVELS and len(rest):
        cells = (rest >> 3).astype(np.int32) @ 32 ** np.arange(rest.shape[1])
        level = np.median(rest[cells == np.bincount(cells).argmax()], axis=0)
        if any(np.abs(level - other).max() < 4 * _NEAR_TOLERANCE for other in levels):
            break
        levels.append(level)
        rest = rest[np.abs(rest - level).max(axis=1) > _NEAR_TOLERANCE]
    if not levels or len(rest) > (1 - _NEAR_SHARE) * len(pixels):
        return False
    # Ringing stays near a level. The tones of a small object on a plain background do not.
    distances = np.min([np.abs(rest - level).max(axis=1) for level in levels], axis=0)
    foreground = (np.abs(pixels - levels[0]).max(axis=1) > 4 * _NEAR_TOLERANCE).sum()
    return bool((distances > 4 * _NEAR_TOLERANCE).sum() <= 0.2 * foreground)
