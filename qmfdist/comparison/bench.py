"""Times codecs side by side: in this process, on one thread, warm, and interleaved."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from statistics import fmean
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from qmfdist.codecs import decode, get_codec, pillow, rate
from qmfdist.codecs.api import bits_per_pixel
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.error import psnr
from qmfdist.codecs.spec import Spec
from qmfdist.codecs.ssim import ssim
from qmfdist.errors import QmfdistError
from qmfdist.jobs.selection import Selection
from qmfdist.sources import BadImage

DEFAULT_CODECS = ("qmf", "qmf-paper", "jpeg", "webp", "avif", "avif:speed=10")
TURBO = "simplejpeg"

_SECONDS_PER_TIMING = 0.15  # a call that has had this long is not repeated: noise is small beside it
_clock = time.process_time if os.name == "posix" else time.perf_counter  # Windows counts CPU time coarsely


class _Scale(NamedTuple):
    """How to search for PSNR or for log(bpp), and how far off is no match."""

    slope: float
    tolerance: float
    mismatch: float


_SCALES = {"psnr": _Scale(0.2, 0.05, 0.5), "rate": _Scale(rate.LOG_RATE_SLOPE, 0.01, 0.15)}


def default_codecs() -> list[str]:
    return [*DEFAULT_CODECS, TURBO] if find_spec(TURBO) else list(DEFAULT_CODECS)


@dataclass(frozen=True)
class _Turbo(Codec):
    """libjpeg-turbo with nothing in between, and plain tables: the fastest JPEG that Python has."""

    name = TURBO
    default_quality = 75

    def encode(self, pixels: Pixels, quality: float) -> bytes:
        import simplejpeg

        return bytes(simplejpeg.encode_jpeg(pixels, round(quality), colorsubsampling="420"))

    def steps(self) -> Sequence[float]:
        return range(1, 101)


def _coders(spec: Spec) -> tuple[Codec, Callable[[bytes], Pixels]]:
    """Each peer decodes to an array by its own shortest path, with no copy of ours on top."""
    if spec.name == TURBO:
        if not find_spec(TURBO):
            raise QmfdistError(f"{TURBO} is not installed: it comes with the extra qmfdist[bench]")
        import simplejpeg

        return _Turbo(), simplejpeg.decode_jpeg
    codec = get_codec(spec.name, **spec.options)
    return codec, pillow.read_only_pixels if isinstance(codec, pillow.PillowCodec) else decode


class _Timer:
    """The fastest of several runs of one call."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call = call
        self.best, self.spent = math.inf, 0.0
        self.result = self.run()

    def run(self) -> Any:
        start = _clock()
        result = self._call()
        seconds = _clock() - start
        self.best, self.spent = min(self.best, seconds), self.spent + seconds
        return result


class _Trial(NamedTuple):
    quality: float
    encoding: _Timer
    decoding: _Timer
    bpp: float
    psnr: float


class _Runner:
    """One codec, which remembers where each of its searches ended, to start the next image's there."""

    def __init__(self, spec: Spec) -> None:
        self.label = spec.label
        self._codec, self._decode = _coders(spec)
        self._starts: dict[float, float] = {}

    def _try(self, pixels: Pixels, quality: float) -> _Trial:
        encoding = _Timer(partial(self._codec.encode, pixels, quality))
        decoding = _Timer(partial(self._decode, encoding.result))
        bpp = bits_per_pixel(len(encoding.result), pixels)
        return _Trial(quality, encoding, decoding, bpp, psnr(pixels, decoding.result))

    def match(self, pixels: Pixels, point: float, by: str, target: float) -> tuple[_Trial, bool]:
        """The setting nearest a PSNR or a log(bpp), and whether it is near enough."""
        if not self._starts:  # load libraries and kernels, outside any timing
            self._try(pixels, self._codec.default_quality)
        trial = cache(partial(self._try, pixels))

        def measure(quality: float) -> float:
            return trial(quality).psnr if by == "psnr" else math.log(trial(quality).bpp)

        slope, tolerance, mismatch = _SCALES[by]
        start = self._starts.get(point, self._codec.default_quality / 2)
        ends = rate.bracket(
            measure, target, self._codec.steps(), start=start, slope=slope, tolerance=tolerance
        )
        quality = self._starts[point] = min(ends, key=lambda end: abs(measure(end) - target))
        return trial(quality), abs(measure(quality) - target) <= mismatch


def _time_image(
    runners: Sequence[_Runner], reference: _Runner, pixels: Pixels, bpp: float, match: str, repeat: int
) -> list[dict[str, float]]:
    first = reference.match(pixels, bpp, "rate", math.log(bpp))
    target = first[0].psnr if match == "psnr" else math.log(bpp)
    matched = [first if each is reference else each.match(pixels, bpp, match, target) for each in runners]
    # The codecs take turns, so that a drift in the machine's speed falls on all of them alike.
    for timers in zip(*((trial.encoding, trial.decoding) for trial, _ in matched), strict=True):
        for _ in range(repeat - 1):
            for timer in timers:
                if timer.spent < _SECONDS_PER_TIMING:
                    timer.run()
    return [
        {
            "bpp": trial.bpp,
            "psnr": trial.psnr,
            "ssim": ssim(pixels, trial.decoding.result),
            "encode_ms": 1000 * trial.encoding.best,
            "decode_ms": 1000 * trial.decoding.best,
            "unmatched": not near,
        }
        for trial, near in matched
    ]


def bench(
    selection: Selection,
    specs: Sequence[Spec],
    reference: str,
    rates: Sequence[float],
    match: str,
    repeat: int,
    progress: Callable[[str, int, int], None],
) -> dict[str, Any]:
    """Each image is encoded at each rate by the reference; the others match its "psnr" or that "rate"."""
    runners = {spec.label: _Runner(spec) for spec in specs}
    time_image = partial(_time_image, list(runners.values()), runners[reference], match=match, repeat=repeat)
    measured, skipped = [], {}
    progress("Timing", 0, len(selection.items))
    with threadpool_limits(1):
        images = selection.source.images(selection.items, selection.geometry)
        for done, (item, pixels) in enumerate(zip(selection.items, images, strict=True), 1):
            try:
                if isinstance(pixels, BadImage):
                    raise pixels
                measured.append([time_image(pixels, bpp) for bpp in rates])
            except QmfdistError as error:
                skipped[item.name] = str(error)
            progress("Timing", done, len(selection.items))
    selection.require_some(skipped)

    results = []
    for point, bpp in enumerate(rates):
        rows = {label: _mean([image[point][i] for image in measured]) for i, label in enumerate(runners)}
        for label, row in rows.items():
            compared = {"size_ratio": "bpp", "encode_ratio": "encode_ms", "decode_ratio": "decode_ms"}
            ratios = {ratio: rows[reference][key] / row[key] for ratio, key in compared.items()}
            results.append({"target_bpp": bpp, "codec": label, **row, **ratios})
    return {**selection.record(skipped), "match": match, "reference": reference, "results": results}


def _mean(rows: Sequence[dict[str, float]]) -> dict[str, float]:
    means = {key: fmean(row[key] for row in rows) for key in rows[0]}
    return means | {"unmatched": sum(row["unmatched"] for row in rows)}
