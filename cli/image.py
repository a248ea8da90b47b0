"""The commands on one image: encode, decode and factors."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qmfdist.codecs import DEFAULT_CODEC, get_codec

from . import options as o
from .classifier import RestoreWeights
from .output import format_bytes, print_json, print_line

ImageIn = Annotated[Path, Argument(metavar="IMAGE", help="An image file.")]


def encode(
    image: ImageIn,
    file: Annotated[Path, Argument(metavar="FILE", help="The bitstream to write, such as photo.qmf.")],
    codec: o.CodecName = DEFAULT_CODEC,
    quality: o.Quality = None,
    bpp: o.Bpp = None,
    effort: o.Effort = None,
    option: o.CodecOptions = None,
    resize: o.Resize = None,
    crop: o.Crop = None,
    max_side: o.MaxSide = None,
    json: o.Json = False,
) -> None:
    """Encode one image."""
    from qmfdist.tools.single import check_output, encode_file, read_image

    check_output(image, file)
    encoder = get_codec(codec, **o.codec_options(option, effort))
    result = encode_file(read_image(image, resize, crop, max_side), file, encoder, quality, bpp)
    if json:
        print_json(result)
    else:
        print_line(
            f"{file}: {result['width']}×{result['height']}, {encoder.name} at quality {result['quality']:g}, "
            f"{format_bytes(result['bytes'])}, {result['bpp']:.3f} bpp, {result['psnr']:.2f} dB"
        )


def decode(
    file: Annotated[Path, Argument(metavar="FILE", help="A bitstream of any of the codecs.")],
    image: Annotated[Path, Argument(metavar="IMAGE", help="The image to write, such as photo.png.")],
    restore: o.Restore = False,
    restore_weights: RestoreWeights = None,
    json: o.Json = False,
) -> None:
    """Decode one bitstream to an image."""
    from qmfdist.tools.single import decode_file

    result = decode_file(file, image, restore_weights or restore)
    if json:
        print_json(result)
    else:
        print_line(f"{image}: {result['width']}×{result['height']}" + ", restored" * result["restored"])


def factors(
    image: ImageIn,
    figure: Annotated[
        Path | None,
        Argument(metavar="[FIGURE]", help="A .png, .svg or .pdf to write. [default: ./NAME-factors.png]"),
    ] = None,
    codec: Annotated[str, Option("--codec", metavar="NAME", help="qmf-paper or svd.")] = "qmf-paper",
    quality: o.Quality = None,
    bpp: o.Bpp = None,
    option: o.CodecOptions = None,
    resize: o.Resize = None,
    crop: o.Crop = None,
    max_side: o.MaxSide = None,
    json: o.Json = False,
) -> None:
    """Draw the paper's factor maps of one image."""
    from qmfdist.comparison.factors import draw_factors
    from qmfdist.tools.single import check_output, read_image

    figure = figure or Path(f"{image.stem}-factors.png")
    check_output(image, figure)
    pixels = read_image(image, resize, crop, max_side)
    result = draw_factors(pixels, figure, codec, o.codec_options(option), quality, bpp)
    if json:
        print_json({"figure": figure, **result})
    else:
        ranks = ", ".join(f"{plane} {rank}" for plane, rank in result["ranks"].items())
        print_line(f"{figure}: ranks {ranks}; {result['bpp']:.3f} bpp, {result['psnr']:.2f} dB")
