"""The baselines that Pillow provides: JPEG, WebP, AVIF, JPEG 2000 and JPEG XL, each on one thread."""

import struct
import threading
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from io import BytesIO
from typing import Any, ClassVar

import numpy as np
from PIL import (
    AvifImagePlugin,
    GifImagePlugin,
    Image,
    ImageFile,
    Jpeg2KImagePlugin,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from qmfdist.codecs import jpeg_xl
from qmfdist.codecs.base import Codec, Pixels, check_size, output_buffer
from qmfdist.codecs.checks import check_choice, check_integer
from qmfdist.errors import DecodeError, QmfdistError, UsageError

SUBSAMPLINGS = ("4:2:0", "4:2:2", "4:4:4")


@dataclass(frozen=True)
class PillowCodec(Codec):
    format: ClassVar[str]
    longest_side: ClassVar[int]

    @abstractmethod
    def _parameters(self, quality: float) -> dict[str, Any]:
        """The arguments of `Image.save`."""

    def encode(self, pixels: Pixels, quality: float) -> bytes:
        height, width, _ = pixels.shape
        if max(height, width) > self.longest_side:
            raise QmfdistError(
                f"{self.name} holds sides of up to {self.longest_side:,} pixels, not {width}×{height}"
            )
        stream = BytesIO()
        try:
            Image.fromarray(pixels).save(stream, self.format, **self._parameters(quality))
        except KeyError:
            raise QmfdistError(f"this build of Pillow cannot write {self.format}") from None
        except (OSError, RuntimeError, ValueError) as error:
            raise QmfdistError(f"{self.name} cannot encode this {width}×{height} image: {error}") from error
        return stream.getvalue()


@dataclass(frozen=True)
class JpegPlain(PillowCodec):
    """JPEG with Pillow's defaults, which is the paper's baseline."""

    name = "jpeg-plain"
    default_quality = 75
    format = "JPEG"
    longest_side = 65500

    subsampling: str = "4:2:0"

    def __post_init__(self) -> None:
        check_choice("subsampling", self.subsampling, SUBSAMPLINGS)

    def _parameters(self, quality: float) -> dict[str, Any]:
        return {"quality": max(round(quality), 1), "subsampling": self.subsampling}

    def steps(self) -> Sequence[float]:
        return range(1, 101)


@dataclass(frozen=True)
class Jpeg(JpegPlain):
    """JPEG with Huffman tables optimised for each image."""

    name = "jpeg"

    def _parameters(self, quality: float) -> dict[str, Any]:
        return super()._parameters(quality) | {"optimize": True}


@dataclass(frozen=True)
class Webp(PillowCodec):
    name = "webp"
    default_quality = 80
    format = "WEBP"
    longest_side = 16383

    method: int = 4

    def __post_init__(self) -> None:
        check_integer("method", self.method, 0, 6)

    def _parameters(self, quality: float) -> dict[str, Any]:
        return {"quality": round(quality), "method": self.method}

    def steps(self) -> Sequence[float]:
        return range(101)


@dataclass(frozen=True)
class Avif(PillowCodec):
    name = "avif"
    default_quality = 75
    format = "AVIF"
    longest_side = 32768  # the most that libavif decodes

    speed: int = 6
    subsampling: str = "4:2:0"

    def __post_init__(self) -> None:
        check_integer("speed", self.speed, 0, 10)
        check_choice("subsampling", self.subsampling, SUBSAMPLINGS)

    def _parameters(self, quality: float) -> dict[str, Any]:
        options = {"speed": self.speed, "subsampling": self.subsampling}
        return {"quality": round(quality), "max_threads": 1, **options}

    def steps(self) -> Sequence[float]:
        return range(101)


@dataclass(frozen=True)
class AvifPsnr(Avif):
    """AVIF at its best for PSNR: with whole chroma, and with an encoder that aims at nothing else."""

    name = "avif-psnr"

    subsampling: str = "4:4:4"

    def _parameters(self, quality: float) -> dict[str, Any]:
        return super()._parameters(quality) | {"advanced": {"tune": "psnr"}}


@dataclass(frozen=True)
class JpegXl(PillowCodec):
    name = "jxl"
    default_quality = 80
    format = "JXL"
    longest_side = 2**30

    effort: int = 7

    def __post_init__(self) -> None:
        check_integer("effort", self.effort, 1, 9)

    def _parameters(self, quality: float) -> dict[str, Any]:
        _jxl_plugin()
        # The plugin takes 100 for lossless, which its lossy encoder refuses.
        return {"quality": min(quality, 99.9), "effort": self.effort, "num_threads": 0}


def _jxl_plugin() -> Any:
    try:
        return import_module("pillow_jxl.JpegXLImagePlugin")
    except ImportError:
        raise QmfdistError(
            "JPEG XL needs the extra qmfdist[formats]: `pip install '.[formats]'` in a checkout"
        ) from None


@dataclass(frozen=True)
class Jpeg2000(PillowCodec):
    """A bare codestream with the 9/7 wavelet and the colour transform. Quality sets a target PSNR."""

    name = "jpeg2000"
    default_quality = 60
    format = "JPEG2000"
    longest_side = 2**31 - 1

    def _parameters(self, quality: float) -> dict[str, Any]:
        target = {"quality_mode": "dB", "quality_layers": [18 + 0.35 * quality]}
        return {"irreversible": True, "mct": 1, "no_jp2": True, **target}


_threads_lock = threading.Lock()


def _open_on_one_thread(plugin: Any, setting: str, one: int, kind: Any, data: bytes) -> ImageFile.ImageFile:
    # A plugin reads its decoder's thread count from a global when it opens a file, and nowhere else.
    with _threads_lock:
        before = getattr(plugin, setting)
        setattr(plugin, setting, one)
        try:
            image: ImageFile.ImageFile = kind(BytesIO(data))
            return image
        finally:
            setattr(plugin, setting, before)


def _open(data: bytes) -> ImageFile.ImageFile:
    """Open with the format's own class, so that the limit on pixels is ours and not `Image.open`'s."""
    if data.startswith(b"\xff\xd8\xff"):
        return JpegImagePlugin.JpegImageFile(BytesIO(data))
    if data.startswith(b"RIFF") and data[8:12] == b"WEBP":
        return WebPImagePlugin.WebPImageFile(BytesIO(data))
    if data[4:12] == b"ftypavif":
        return _open_on_one_thread(
            AvifImagePlugin, "DEFAULT_MAX_THREADS", 1, AvifImagePlugin.AvifImageFile, data
        )
    if data.startswith(b"\xff\x0a"):
        width, height = jpeg_xl.header(data).size
        check_size(height, width)  # the plugin decodes as it opens
        return _open_on_one_thread(_jxl_plugin(), "DECODE_THREADS", 0, _jxl_plugin().JXLImageFile, data)
    if data.startswith((b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")):
        return Jpeg2KImagePlugin.Jpeg2KImageFile(BytesIO(data))
    # A store keeps a source file that is smaller than its bitstream would be.
    if data.startswith(b"\x89PNG\r\n\x1a\n") and data[12:16] == b"IHDR":
        return PngImagePlugin.PngImageFile(BytesIO(data))
    if data.startswith((b"GIF87a", b"GIF89a")):
        return GifImagePlugin.GifImageFile(BytesIO(data))
    raise DecodeError(
        f"not a QMF, JPEG, WebP, AVIF, JPEG XL or JPEG 2000 bitstream: it starts with {data[:8]!r}"
    )


def read_only_pixels(data: bytes) -> Pixels:
    """Pillow's shortest path to an array, for timing it. Nothing is checked."""
    return _pixels(_open(data))


def _pixels(image: Image.Image) -> Pixels:
    return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


def decode(data: bytes, out: Pixels | None = None) -> Pixels:
    try:
        image = _open(data)
        out = output_buffer(image.height, image.width, out)
        out[...] = _pixels(image)
    except (DecodeError, UsageError):
        raise
    except (
        EOFError,
        OSError,
        RuntimeError,
        SyntaxError,
        ValueError,
        struct.error,
        Image.DecompressionBombError,
    ) as error:
        raise DecodeError(f"the bitstream is damaged: {error}") from error
    return out
