"""Feeds damaged bitstreams to a QMF decoder that is compiled with bounds checks on.

    python tests/fuzz.py CODEC[,CODEC] [CASES] [SEED]

Each must give a DecodeError or a picture. Anything else ends the run, with the bytes in hexadecimal.
"""

import faulthandler
import json
import os
import random
import subprocess
import sys
import tempfile
import zlib

import numba
import numpy as np
from pictures import photo

import qmfdist
from qmfdist.codecs.paper.layout import Layout
from qmfdist.codecs.qmf import size_of
from qmfdist.codecs.registry import QMF_MAGIC

CASE_SECONDS = 60
EDGES = (0, 1, 2, 7, 8, 9, 63, 64, 65, 127, 128, 254, 255)


def seeds(codec):
    """Valid bitstreams that take every path of the decoder."""
    noise = np.random.default_rng(0).integers(0, 2, (24, 17, 3), np.uint8) * 255
    pictures = [photo(1, 1), photo(9, 70), photo(33, 2), photo(48, 64), photo(40, 40)[..., 1], noise]
    variants = [{}, {"goal": "psnr"}, {"version": 1}]
    if codec == "qmf":
        pictures += [np.tile(photo(8, 8), (2, 66, 1)), np.tile(photo(8, 8), (66, 2, 1))]  # two tiles each
    else:
        variants = [{"colour": c, "patch": patch} for c in ("ycbcr", "rgb") for patch in (8, 5, None)]
    return [
        qmfdist.encode(picture, codec, quality=quality, **options)
        for picture in pictures
        for quality in (3, 50, 100)
        for options in variants
    ]


def mutate(rng, data, corpus):
    """Change anything but the first byte, which picks the decoder."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 5))):
        position = rng.randrange(1, min(len(data), rng.choice((12, len(data)))) + 1)
        match rng.randrange(7):
            case 0 if position < len(data):
                data[position] ^= 1 << rng.randrange(8)
            case 1:
                data[position : position + 1] = [rng.choice(EDGES)]
            case 2:
                data[position : position + rng.randrange(4)] = rng.randbytes(rng.randrange(4))
            case 3:
                del data[position:]
            case 4:
                data[position:] = rng.randbytes(rng.randrange(2 * len(data)))
            case 5:
                data[position:] = bytes([rng.choice((0, 255))]) * len(data)
            case _:
                data[position:] = rng.choice(corpus)[position:]
    return bytes(data)


def forge(rng, magic):
    """Random factors under a random header. zlib's checksum would keep most mutations from the kernels."""
    layout = Layout(rng.randint(1, 127), rng.randint(1, 127), rng.random() < 0.5, rng.choice(EDGES[:8]))
    grids = layout.grids()
    ranks = [rng.randint(1, min(grid.full_rank, 5) + (rng.random() < 0.05)) for grid in grids]
    header = bytes([magic, 1, layout.patch + 128 * layout.rgb, layout.height, layout.width, *ranks])
    scales = b"".join(rng.randbytes(3) + bytes([rng.randrange(0x47)]) for _ in range(4 * len(grids)))
    size = sum(rank * (grid.rows + grid.columns) for grid, rank in zip(grids, ranks, strict=True))
    return header + scales * (magic == 0x9F) + zlib.compress(rng.randbytes(size + rng.choice((0, 0, 1, -1))))


def some_part(rng, data):
    """The keywords for the whole picture, or for a region of it at some size."""
    if data[0] != QMF_MAGIC or rng.random() < 0.5:
        return {}
    reduce = rng.choice((1, 2, 4))
    (top, bottom), (left, right) = (
        sorted(rng.sample(range(-(-side // reduce) + 1), 2)) for side in size_of(data)
    )
    return {"region": (left, top, right, bottom), "reduce": reduce}


def run(corpus, cases, seed):
    try:
        numba.njit(lambda array: array[1])(np.zeros(1))
    except IndexError:
        pass
    else:
        sys.exit("bounds checks are off")
    rng, counts = random.Random(seed), {"pictures": 0, "errors": 0}
    for data in corpus:
        qmfdist.decode(data)
    for _ in range(cases):
        data = rng.choice(corpus)
        forged = data[0] != QMF_MAGIC and rng.random() < 0.3
        data = forge(rng, data[0]) if forged else mutate(rng, data, corpus)
        part = {}
        faulthandler.dump_traceback_later(CASE_SECONDS, exit=True)
        try:
            part = some_part(rng, data)
            picture = qmfdist.decode(data, **part)
            assert picture.dtype == np.uint8 and picture.shape[2:] == (3,)
            if picture.size < 1 << 20:  # every pixel is written, and none depends on stale memory
                assert (qmfdist.decode(data, out=~picture, **part) == picture).all()
            counts["pictures"] += 1
        except qmfdist.DecodeError:
            counts["errors"] += 1
        except BaseException:
            print("failed on", data.hex(), part, file=sys.stderr)
            raise
    faulthandler.cancel_dump_traceback_later()
    return counts


def main(codec, cases="2000", seed="0"):
    """Encoders run here, from the usual cache. Only the decoder is compiled again, in a child process."""
    # numba's cache does not record whether bounds are checked, so the child must never share ours.
    with tempfile.TemporaryDirectory() as cache:
        return subprocess.run(
            [sys.executable, "-X", "faulthandler", __file__, "--child", cases, seed],
            input="\n".join(data.hex() for name in codec.split(",") for data in seeds(name)).encode(),
            env=os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": cache},
        ).returncode


if __name__ == "__main__":
    if sys.argv[1] == "--child":
        cases, seed = sys.argv[2:]
        print(json.dumps(run([bytes.fromhex(line) for line in sys.stdin], int(cases), int(seed))))
    else:
        sys.exit(main(*sys.argv[1:]))
