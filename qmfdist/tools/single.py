"""One file at a time: an image to a bitstream, and a bitstream to an image."""

from io import BytesIO
from pathlib import Path
from typing import Any

from PIL import Image

from qmfdist.codecs import decode, options_of
from qmfdist.codecs.api import bits_per_pixel, encode_at
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.decibels import plain_psnr
from qmfdist.codecs.registry import QMF_MAGIC
from qmfdist.errors import DecodeError, QmfdistError, UsageError
from qmfdist.models.restoration.restorer import chosen_restorer
from qmfdist.storage.outputs import check_writable, write_bytes


def check_output(source: Path, output: Path) -> None:
    check_writable(output)
    if output.is_file() and source.exists() and output.samefile(source):
        raise UsageError(f"cannot write {output}: it is the input")


def read_image(path: Path, resize: int | None, crop: int | None, max_side: int | None) -> Pixels:
    """The pixels that a job would get from this file."""
    from qmfdist.sources import BadImage, Geometry, load_image  # slow to import, and decoding needs none

    try:
        return load_image(path.read_bytes(), Geometry(resize, crop, max_side))
    except BadImage as error:
        raise QmfdistError(f"{path}: {error}") from error


def encode_file(
    pixels: Pixels, output: Path, codec: Codec, quality: float | None, bpp: float | None
) -> dict[str, Any]:
    data, reached = encode_at(codec, pixels, quality, bpp)
    _check_name(output, codec)
    write_bytes(output, data)
    setting = {"codec": codec.name, "options": options_of(codec), "quality": reached.quality}
    return {**setting, **_sizes(data, pixels), "psnr": plain_psnr(pixels, decode(data))}


def _check_name(output: Path, codec: Codec) -> None:
    """`encode` typed for `decode`, or given `*.jpg`, must not replace a picture with a bitstream."""
    from qmfdist.sources.names import is_image

    if is_image(output.name) and output.suffix.lower() != ".qmf":
        kind = Image.registered_extensions().get(output.suffix.lower(), "")
        if kind.lower() != codec.name.partition("-")[0]:
            raise UsageError(
                f"cannot write {output}: the codec {codec.name} makes no {output.suffix} file; "
                "choose another name, such as photo.qmf, or another --codec"
            )


def decode_file(source: Path, output: Path, restore: bool | Path) -> dict[str, Any]:
    """Write the picture in the format that the output's extension names."""
    check_output(source, output)
    Image.preinit()  # the common formats; asking for the rest imports every plugin
    extension = output.suffix.lower()
    kind = Image.EXTENSION.get(extension) or Image.registered_extensions().get(extension)
    if kind not in Image.SAVE:
        raise UsageError(f"cannot tell an image format from the name {output}: end it in .png, for example")
    data = source.read_bytes()
    try:
        pixels = decode(data)
    except DecodeError as error:
        raise DecodeError(f"{source}: {error}") from error
    if restore and data[0] != QMF_MAGIC:
        raise UsageError(f"{source} is not a qmf file: only those state the quality that the filter needs")
    if restorer := chosen_restorer(restore, "qmf"):
        pixels = restorer(pixels, data)
    stream = BytesIO()
    try:
        Image.fromarray(pixels).save(stream, kind, **_GENTLY.get(kind, {}))
    except (OSError, ValueError) as error:
        raise QmfdistError(f"cannot write {output}: {error}") from error
    write_bytes(output, stream.getvalue())
    return {**_sizes(data, pixels), "restored": bool(restore)}


_GENTLY: dict[str, dict[str, Any]] = {  # a decoded picture should gain few artefacts on its way out
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}


def _sizes(data: bytes, pixels: Pixels) -> dict[str, float]:
    height, width, _ = pixels.shape
    return {"width": width, "height": height, "bytes": len(data), "bpp": bits_per_pixel(len(data), pixels)}
