"""Small pictures of an image and of its masks."""

import base64
import colorsys
import io
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.codecs.base import Pixels

_LARGEST_LOSSLESS = 64 * 64
_MOST_REGIONS = 256
_MOST_COLOURS = 64
_MOST_KEYS = 12
_OPACITY = 0.6
_YELLOW = (255, 235, 0)
"""For 255, which is the object in a mask of two values, and often the border in others."""


class MaskPicture(NamedTuple):
    uri: str
    keys: list[tuple[str, str]]
    """Each value with its colour."""
    remark: str


def colour(number: int) -> tuple[int, int, int]:
    """Colours that black text shows on, of which neighbours lie far apart."""
    hue, turn = (number * 0.381966 + 0.62) % 1, number // 8 % 3
    red, green, blue = colorsys.hsv_to_rgb(hue, (0.7, 0.4, 0.6)[turn], (1, 1, 0.8)[turn])
    return round(255 * red), round(255 * green), round(255 * blue)


def css(rgb: Any) -> str:
    return "#" + bytes(list(rgb)).hex()


def shrunk(pixels: Pixels, side: int) -> Pixels:
    image = Image.fromarray(pixels)
    image.thumbnail((side, side))
    return np.asarray(image)


def picture_uri(pixels: Pixels) -> str:
    """A tiny picture is shown enlarged, and so without loss."""
    buffer = io.BytesIO()
    is_tiny = pixels.shape[0] * pixels.shape[1] <= _LARGEST_LOSSLESS
    Image.fromarray(pixels).save(buffer, "WEBP", lossless=is_tiny, quality=75, method=2)
    return f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def mask_picture(values: NDArray[Any], under: Pixels) -> MaskPicture:
    """Regions are laid over the image. A depth map, or another picture, is shown alone."""
    if values.ndim == 3 and values.shape[2] >= 3 and values.dtype == np.uint8:
        rgb = np.ascontiguousarray(values[..., :3])
        if Image.fromarray(rgb).getcolors(_MOST_COLOURS) is None:
            return MaskPicture(picture_uri(rgb), [], "")
        return MaskPicture(picture_uri(_laid_over(under, rgb, rgb.max(axis=2) > 0)), [], "in its own colours")
    remarks = []
    if values.ndim == 3:
        remarks += [f"band 1 of {values.shape[2]}"] * (values.shape[2] > 1)
        values = values[..., 0]
    values = np.abs(values) if values.dtype.kind == "c" else values
    distinct, places = np.unique(values, return_inverse=True)
    is_whole = values.dtype.kind != "f" or bool(
        (np.isfinite(distinct) & (distinct == distinct.round())).all()
    )
    if not is_whole or len(distinct) > (_MOST_REGIONS if _is_patchy(values) else _MOST_COLOURS):
        return _grey(values, remarks)
    numbers = [int(value) for value in distinct.tolist()]
    palette = np.array([_YELLOW if number == 255 else colour(number % 9973) for number in numbers], np.uint8)
    painted = _laid_over(under, palette[places.reshape(values.shape)], values != 0)
    keys = [(str(number), css(rgb)) for number, rgb in zip(numbers, palette, strict=True) if number]
    remarks += [f"{len(keys) - _MOST_KEYS} more values"] * (len(keys) > _MOST_KEYS) + ["all 0"] * (not keys)
    return MaskPicture(picture_uri(painted), keys[:_MOST_KEYS], ", ".join(remarks))


def _is_patchy(values: NDArray[Any]) -> bool:
    """Whether most pixels equal their neighbours on both axes, as in regions and not in a slope."""
    same = (values[1:, 1:] == values[:-1, 1:]) & (values[1:, 1:] == values[1:, :-1])
    return bool(4 * same.sum() > 3 * same.size)


def _laid_over(under: Pixels, paint: Pixels, where: NDArray[Any]) -> Pixels:
    """The image turns grey, so that all colour is the mask's."""
    grey = under.mean(axis=2, keepdims=True)
    return np.asarray(np.where(where[..., None], _OPACITY * paint + (1 - _OPACITY) * grey, grey), np.uint8)


def _grey(values: NDArray[Any], remarks: list[str]) -> MaskPicture:
    numbers = values.astype(np.float64)
    finite = numbers[np.isfinite(numbers)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    with np.errstate(all="ignore"):
        shades = np.nan_to_num((numbers - low) / (high - low)).clip(0, 1) * 255
    remark = ", ".join([f"{low:.4g} is black and {high:.4g} white", *remarks])
    return MaskPicture(picture_uri(shades.astype(np.uint8)[..., None].repeat(3, axis=2)), [], remark)
