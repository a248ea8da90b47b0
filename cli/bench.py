"""qmfdist bench."""

from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from qmfdist.codecs.spec import find_label

from . import contest
from . import options as o
from .output import print_json, print_line, print_table
from .progress import Meter


class Match(StrEnum):
    psnr = "psnr"
    rate = "rate"


def bench(
    src: o.Source,
    codec: contest.Codecs = None,
    bpp: Annotated[
        list[str] | None, Option("--bpp", metavar="RATE,...", help="The reference's rates. [default: 0.25,1]")
    ] = None,
    match: Annotated[
        Match, Option("--match", help="Give the others the reference's PSNR on each image, or the same rate.")
    ] = Match.psnr,
    reference: Annotated[
        str | None,
        Option("--reference", metavar="CODEC", help="Sets the PSNR and the ratios. [default: the first]"),
    ] = None,
    effort: contest.Efforts = None,
    option: contest.Sweeps = None,
    resize: o.Resize = None,
    crop: o.Crop = None,
    max_side: o.MaxSide = None,
    limit: contest.SampleSize = 24,
    seed: o.Seed = 0,
    repeat: Annotated[
        int, Option("--repeat", metavar="N", min=1, help="Keep the fastest of up to N runs.")
    ] = 7,
    storage_option: o.StorageOptions = None,
    json: o.Json = False,
) -> None:
    """Time the codecs side by side, on one thread."""
    from qmfdist.comparison import bench as timing
    from qmfdist.jobs.selection import Selection
    from qmfdist.sources import Geometry, Source

    specs = contest.specs(codec or timing.default_codecs(), option, effort, [timing.TURBO])
    reference = find_label([spec.label for spec in specs], reference, "reference")
    rates = sorted(set(contest.rates(bpp, "--bpp"))) or [0.25, 1.0]
    source = Source.parse(src, storage_options=o.storage_options(storage_option))
    with Meter() as meter:
        selection = Selection.draw(source, Geometry(resize, crop, max_side), limit, seed)
        result = timing.bench(selection, specs, reference, rates, match.value, repeat, meter)
    if json:
        print_json(result)
    else:
        _print(result, rates)
    contest.finish(result["skipped_images"])


_COLUMNS = {
    "bpp": ("bpp", ".3f"),
    "PSNR": ("psnr", ".2f"),
    "SSIM": ("ssim", ".3f"),
    "encode ms": ("encode_ms", ".2f"),
    "decode ms": ("decode_ms", ".2f"),
    "size ×": ("size_ratio", ".2f"),
    "encode ×": ("encode_ratio", ".3f"),
    "decode ×": ("decode_ratio", ".2f"),
}


def _print(result: dict[str, Any], rates: list[float]) -> None:
    reference = result["reference"]
    print_line(f"Means over {result['images']:,} of {result['available']:,} images, on one thread.")
    print_line(f"× is {reference}'s figure divided by the row's: under 1, {reference} is smaller or faster.")
    for bpp in rates:
        rows = [row for row in result["results"] if row["target_bpp"] == bpp]
        print_line(
            f"\nAt the PSNR of {reference} at {bpp:g} bpp"
            if result["match"] == "psnr"
            else f"\nAt {bpp:g} bpp"
        )
        cells = (
            [
                row["codec"],
                *(format(row[key], form) for key, form in _COLUMNS.values()),
                row["unmatched"] or "",
            ]
            for row in rows
        )
        print_table(["codec", *_COLUMNS, "unmatched"], cells)
    if any(row["unmatched"] for row in result["results"]):
        print_line(
            "\nUnmatched: images on which the codec's nearest setting is over 0.5 dB or 15% of the rate away."
        )
