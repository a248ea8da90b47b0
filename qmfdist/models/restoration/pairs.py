"""What the filter learns from: views of photos, each beside its copy through the codec."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.codecs import decode, get_codec, options_of, rate
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.errors import QmfdistError
from qmfdist.jobs.sampling import sample
from qmfdist.sources import BadImage, Source

SIDE = 224
RATES = (0.13, 2.5)
"""The bpp of the lowest and the highest quality that a filter is trained on."""

_LONGEST_SHORT_SIDE = 400
_RATE_VIEWS = 16


@dataclass(frozen=True)
class Pairs:
    originals: NDArray[np.uint8]
    """N×SIDE×SIDE×3."""
    decoded: NDArray[np.uint8]
    qualities: NDArray[np.float32]
    span: tuple[float, float]
    """The range that the qualities were drawn from."""
    photos: int

    def batch(
        self, size: int, side: int, random: np.random.Generator
    ) -> tuple[NDArray[np.uint8], NDArray[np.uint8], NDArray[np.float32]]:
        """Crops at any offset, half of them mirrored, so that the filter relies on no block grid."""
        chosen = random.integers(len(self.qualities), size=size)
        originals, decoded = [], []
        for index in chosen:
            top, left = random.integers(SIDE - side + 1, size=2)
            step = random.choice([1, -1])
            originals.append(self.originals[index, top : top + side, left : left + side][:, ::step])
            decoded.append(self.decoded[index, top : top + side, left : left + side][:, ::step])
        return np.stack(originals), np.stack(decoded), self.qualities[chosen]


def make_pairs(
    source: Source, codec: Codec, count: int, seed: int, progress: Callable[[int, int], None]
) -> Pairs:
    """About `count` pairs, from as many different photos as the source has."""
    random = np.random.default_rng(seed)
    items = sample(source.scan(), count, seed)
    each = math.ceil(count / len(items))
    photos = (pixels for pixels in source.images(items) if not isinstance(pixels, BadImage))
    views = [view for photo in photos for view in _views(photo, each, random)]
    if not views:
        raise QmfdistError(f"no image in {source} could be read")
    originals = np.stack(views)
    span = _qualities(codec, originals[random.permutation(len(views))[:_RATE_VIEWS]])
    qualities = random.uniform(*span, len(views)).astype(np.float32)
    if steps := codec.steps():
        qualities = np.array([min(steps, key=lambda step: abs(step - q)) for q in qualities], np.float32)
    decoded = np.empty_like(originals)
    # qmf adds grain to small images only. The views are all small, so one in four stands for the large.
    smooth = get_codec(codec.name, **options_of(codec) | {"grain": False}) if codec.name == "qmf" else codec
    for index, quality in enumerate(qualities.tolist()):
        encoder = codec if index % 4 else smooth
        decode(encoder.encode(originals[index], quality), decoded[index])
        progress(index + 1, len(views))
    return Pairs(originals, decoded, qualities, span, len(views) // each)


def _views(photo: Pixels, count: int, random: np.random.Generator) -> Iterator[Pixels]:
    """Squares of the photo, at scales from the whole short side to near its own size."""
    image = Image.fromarray(photo)
    short = min(image.size)
    for _ in range(count):
        scaled = SIDE * (min(max(short, SIDE), _LONGEST_SHORT_SIDE) / SIDE) ** random.random()
        side = min(short * SIDE / scaled, short)
        left, top = (random.uniform(0, length - side) for length in image.size)
        box = (left, top, min(left + side, image.width), min(top + side, image.height))
        yield np.asarray(image.resize((SIDE, SIDE), Image.Resampling.BICUBIC, box))


def _qualities(codec: Codec, views: NDArray[np.uint8]) -> tuple[float, float]:
    def bpp_at(quality: float) -> float:
        return 8 * sum(len(codec.encode(view, quality)) for view in views) / (len(views) * SIDE**2)

    low, high = (rate.for_image(codec, bpp_at, bpp).quality for bpp in RATES)
    if not low < high:
        raise QmfdistError(
            f"{codec.name} gives these images no range of rates between {RATES} bpp to train on"
        )
    return low, high
