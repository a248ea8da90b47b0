"""Finds a codec by its name, and a decoder by the first byte of a bitstream. Both load on first use."""

from __future__ import annotations

import re
from dataclasses import fields
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from qmfdist.errors import DecodeError, UsageError

if TYPE_CHECKING:
    from qmfdist.codecs.base import Codec, Pixels, Region

DEFAULT_CODEC = "qmf"
_CLASSES = {
    "qmf": ("qmf", "Qmf"),
    "qmf-paper": ("paper.encoder", "QmfPaper"),
    "svd": ("paper.encoder", "Svd"),
    "jpeg": ("pillow", "Jpeg"),
    "jpeg-plain": ("pillow", "JpegPlain"),
    "webp": ("pillow", "Webp"),
    "avif": ("pillow", "Avif"),
    "avif-psnr": ("pillow", "AvifPsnr"),
    "jpeg2000": ("pillow", "Jpeg2000"),
    "jxl": ("pillow", "JpegXl"),
}
CODEC_NAMES = tuple(_CLASSES)

QMF_MAGIC, PAPER_MAGIC, SVD_MAGIC = 0x9D, 0x9E, 0x9F


@cache
def codec_module(name: str) -> ModuleType:
    return import_module(f"qmfdist.codecs.{name}")


def proper_name(text: str) -> str:
    """`jpeg` for `jpg`, also at the start of a longer name or of a spec such as `jpg:subsampling=4:4:4`."""
    return re.sub(r"^jpg(?![a-z])", "jpeg", text) if isinstance(text, str) else text


def codec_class(name: str) -> type[Codec]:
    name = proper_name(name)
    if name not in _CLASSES:
        raise UsageError(f"there is no codec {name!r}; choose from {', '.join(CODEC_NAMES)}")
    module, attribute = _CLASSES[name]
    found: type[Codec] = getattr(codec_module(module), attribute)
    return found


def option_names(name: str) -> list[str]:
    return [field.name for field in fields(codec_class(name)) if field.init]


def get_codec(name: str = DEFAULT_CODEC, /, **options: Any) -> Codec:
    """The named encoder, with its options checked."""
    known = option_names(name)
    for option in options:
        if option not in known:
            choices = f"its options are {', '.join(known)}" if known else "it takes none"
            raise UsageError(f"the codec {name} has no option {option!r}; {choices}")
    # numpy's numbers become Python's, since a store records its options as JSON.
    plain = {key: value.tolist() if hasattr(value, "dtype") else value for key, value in options.items()}
    return codec_class(name)(**plain)


def options_of(codec: Codec) -> dict[str, Any]:
    """Every option of a codec, defaults included: `get_codec` makes an equal codec from them."""
    options = {name: getattr(codec, name) for name in option_names(codec.name)}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in options.items()}


def decode(
    data: bytes,
    out: Pixels | None = None,
    model: bytes | None = None,
    *,
    region: Region | None = None,
    reduce: int = 1,
) -> Pixels:
    """Decode a bitstream of any codec to an H×W×3 `uint8` array, which is `out` if that is given.

    `model` is the fitted model of a `qmf` bitstream that was not made with a built-in one.
    `reduce`, of 2 or 4, divides the picture's sides, rounding up. `region` is the left, top, right and
    bottom of a part of that picture. `qmf` does less work for either; other codecs decode all, and cut.
    """
    if not isinstance(data, bytes):
        try:
            data = memoryview(data).tobytes()
        except TypeError:
            raise UsageError(f"decode takes bytes, not {type(data).__name__}") from None
    if not data:
        raise DecodeError("the bitstream is empty")
    if data[0] == QMF_MAGIC and codec_module("qmf.header").version_of(data) > 1:
        pixels: Pixels = codec_module("qmf.decoder").decode(data, out, model, region, reduce)
    elif region is not None or reduce != 1:
        pixels = codec_module("regions").cut(decode(data, model=model), region, reduce, out)
    elif data[0] == QMF_MAGIC:
        pixels = codec_module("qmf1.decoder").decode(data, out, model)
    elif data[0] in (PAPER_MAGIC, SVD_MAGIC):
        pixels = codec_module("paper.decoder").decode(data, out)
    else:
        pixels = codec_module("pillow").decode(data, out)
    return pixels
