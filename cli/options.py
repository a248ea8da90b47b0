"""Options that several commands share. A parameter of one of these types sets only its default."""

from typing import Annotated, Any

from typer import Argument, Option

from qmfdist.codecs import CODEC_NAMES
from qmfdist.codecs.spec import parse_value
from qmfdist.errors import UsageError

Source = Annotated[
    str,
    Argument(
        metavar="SRC", help="Images: a folder, pattern, list, archive or Parquet file; a path or a URL."
    ),
]
Store = Annotated[str, Argument(metavar="STORE", help="The zarr store: a path or a URL.")]
Labels = Annotated[str | None, Option("--labels", metavar="FILE", help="A table of the images' labels.")]
LabelMap = Annotated[
    str | None,
    Option(
        "--label-map", metavar="FILE", help="Class names for the labels: meta.mat, map_clsloc.txt, a list."
    ),
]
ImageColumn = Annotated[
    str | None,
    Option(
        "--image-column", metavar="NAME", help="The column of a Parquet or Arrow file that holds the images."
    ),
]
LabelColumn = Annotated[
    str | None,
    Option("--label-column", metavar="NAME", help="The column of labels: its name, or its position from 1."),
]
ClassLevel = Annotated[
    int | None,
    Option(
        "--class-level",
        metavar="N",
        help="The folder that names the class: 1 is the first, -1 the image's own.",
    ),
]
Fields = Annotated[
    list[str] | None,
    Option(
        "--field",
        metavar="NAME=PATTERN",
        help="Make these files a field of the images of their stems. Repeatable.",
    ),
]
Include = Annotated[
    list[str] | None, Option("--include", metavar="PATTERN", help="Take only these images. Repeatable.")
]
Exclude = Annotated[
    list[str] | None, Option("--exclude", metavar="PATTERN", help="Leave out these files. Repeatable.")
]
NoLabels = Annotated[bool, Option("--no-labels", help="Give no image a label.")]
NoFields = Annotated[bool, Option("--no-fields", help="Keep no captions, masks, columns or other files.")]
ZipEncoding = Annotated[
    str | None,
    Option("--zip-encoding", metavar="NAME", help="The code page of names in an old zip, such as cp932."),
]
StorageOptions = Annotated[
    list[str] | None,
    Option(
        "--storage-option", metavar="KEY=VALUE", help="An fsspec option, such as endpoint_url. Repeatable."
    ),
]

CodecName = Annotated[str, Option("--codec", metavar="NAME", help=f"One of {', '.join(CODEC_NAMES)}.")]
Quality = Annotated[float | None, Option("--quality", metavar="Q", help="From 0 (smallest) to 100 (best).")]
Bpp = Annotated[float | None, Option("--bpp", metavar="RATE", help="Bits per pixel, in place of --quality.")]
Effort = Annotated[
    int | None, Option("--effort", metavar="N", help="For qmf: higher is slower to encode, and smaller.")
]
CodecOptions = Annotated[
    list[str] | None, Option("--option", metavar="KEY=VALUE", help="An option of the codec. Repeatable.")
]

Resize = Annotated[int | None, Option("--resize", metavar="N", help="Scale the short side to N pixels.")]
Crop = Annotated[int | None, Option("--crop", metavar="N", help="Keep the centre N×N pixels.")]
MaxSide = Annotated[
    int | None, Option("--max-side", metavar="N", help="Shrink an image whose long side is over N pixels.")
]
IgnoreExif = Annotated[
    bool, Option("--ignore-exif", help="Do not turn images as their EXIF orientation says.")
]
_RANGE_HELP = "The values that become black and white in 16-bit and float images. [default: from a sample]"
Range = Annotated[str | None, Option("--range", metavar="LOW,HIGH", help=_RANGE_HELP)]
ValueRange = Annotated[str | None, Option("--value-range", metavar="LOW,HIGH", help=_RANGE_HELP)]
Alpha = Annotated[
    str,
    Option("--alpha", metavar="white|drop", help="Lay transparent images over white, or drop the band."),
]
MaxPixels = Annotated[
    int | None,
    Option("--max-pixels", metavar="N", help="Skip an image of more pixels. [default: 178956970]"),
]

Workers = Annotated[
    int | None,
    Option("--workers", metavar="N", min=1, help="Local worker processes. [default: one for each core]"),
]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Wait = Annotated[
    float, Option("--wait", metavar="SECONDS", help="How long to wait for --scheduler, or for a worker.")
]

Limit = Annotated[int | None, Option("--limit", metavar="N", min=1, help="Use a seeded sample of N images.")]
Seed = Annotated[int, Option("--seed", metavar="N", min=0, help="The seed of the sample.")]
Split = Annotated[str | None, Option("--split", metavar="NAME", help="Take only the images of this split.")]
Restore = Annotated[
    bool, Option("--restore", help="Apply the restoration filter after decoding. Needs torch.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


def value_range(text: str | None, flag: str = "--range") -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise UsageError(f"{flag} takes two numbers, LOW,HIGH, not {text!r}") from None
    return low, high


def split_pairs(pairs: list[str] | None, flag: str) -> dict[str, str]:
    """The KEY=VALUE texts of a repeatable flag. An error never repeats one, which may hold a secret."""
    split = [pair.partition("=") for pair in pairs or ()]
    if not all(key and equals for key, equals, _ in split):
        raise UsageError(f"{flag} takes KEY=VALUE")
    return {key: value for key, _, value in split}


def codec_options(pairs: list[str] | None, effort: int | None = None) -> dict[str, Any]:
    """The keywords of `get_codec`, from --option and --effort."""
    options = {
        key.replace("-", "_"): parse_value(text) for key, text in split_pairs(pairs, "--option").items()
    }
    return options if effort is None else options | {"effort": effort}


def storage_options(pairs: list[str] | None) -> dict[str, Any]:
    """fsspec's keywords, from --storage-option. A credential stays text, even if it is all digits."""
    credentials = ("key", "secret", "token", "username", "password", "profile")
    split = split_pairs(pairs, "--storage-option")
    return {key: text if key in credentials else parse_value(text) for key, text in split.items()}
