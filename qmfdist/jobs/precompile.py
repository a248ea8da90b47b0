"""Compile the kernels before the first task needs them.

Run it as `python -m qmfdist.jobs.precompile` when building an image, or give it to a worker as
`dask worker --preload qmfdist.jobs.precompile`. With a warm cache it only loads them.
"""

import numpy as np

from qmfdist.codecs import decode, get_codec
from qmfdist.codecs.crops import Crop, crop_decoding, scale_crop
from qmfdist.codecs.error import psnr
from qmfdist.codecs.floats import to_floats
from qmfdist.codecs.ssim import ssim
from qmfdist.sources.pixels.geometry import Geometry
from qmfdist.sources.pixels.loading import prepare

_COMPILED_CODECS: list[tuple[str, dict[str, int]]] = [
    ("qmf", {}),
    ("qmf", {"version": 1}),
    ("qmf-paper", {}),
    ("svd", {}),
]


def precompile() -> None:
    colour = np.random.default_rng(0).integers(0, 256, (40, 40, 3), np.uint8)
    grey = colour[..., :1].repeat(3, axis=2)
    for name, options in _COMPILED_CODECS:
        for pixels in (colour, grey):
            for quality in (10, 100):
                psnr(pixels, decode(get_codec(name, **options).encode(pixels, quality)))
    crop, out = Crop((0, 0, 40, 40)), np.empty((3, 16, 16), np.uint8)
    crop_decoding(get_codec("qmf").encode(colour, 50), None, (40, 40), crop, True, out)()
    scale_crop(colour, crop, True, out)
    to_floats(out.reshape(-1), np.ones((2, 3), np.float32), True, np.empty(out.size, np.float32))
    ssim(colour, grey)
    prepare(Geometry(16))


def dask_setup(_worker: object) -> None:
    precompile()


if __name__ == "__main__":
    precompile()
