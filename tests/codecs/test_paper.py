"""`qmf-paper` and `svd` as a user meets them: options, golden files, bad bytes and the published curve."""

import csv
import json
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from pictures import photo
from PIL import Image
from threadpoolctl import threadpool_limits

import qmfdist
from qmfdist.codecs import get_codec, options_of
from qmfdist.codecs.error import psnr
from qmfdist.codecs.paper import bitstream

GOLDEN = Path(__file__).parents[1] / "golden" / "paper-v1"
GOLDEN_SETTINGS = {
    "default": ("qmf-paper", {}),
    "rgb": ("qmf-paper", {"colour": "rgb", "patch": 4, "bounds": [-128, 127]}),
    "no-patches": ("qmf-paper", {"patch": None}),
    "svd": ("svd", {}),
    "svd-ycbcr": ("svd", {"colour": "ycbcr"}),
}


def factors(pixels, codec="qmf-paper", **settings):
    content = bitstream.read(qmfdist.encode(pixels, codec, **settings))
    return [(u.values(), v.values()) for u, v in content.factors]


@pytest.mark.parametrize(
    ("settings", "shapes"),
    [
        ({"quality": 10}, [(6, 320, 64), (3, 80, 64), (3, 80, 64)]),
        ({"quality": 0}, [(1, 320, 64), (1, 80, 64), (1, 80, 64)]),
        ({"rank": 5}, [(5, 320, 64), (2, 80, 64), (2, 80, 64)]),
        ({"quality": 10, "colour": "rgb"}, [(19, 320, 192)]),
        ({"quality": 10, "patch": 16}, [(8, 80, 256), (1, 20, 256), (1, 20, 256)]),
        ({"rank": 99, "patch": 32}, [(20, 20, 1024), (6, 6, 1024), (6, 6, 1024)]),
        ({"quality": 10, "patch": None}, [(13, 128, 160), (3, 64, 80), (3, 64, 80)]),
    ],
)
def test_options_set_the_shapes_of_the_factors(settings, shapes):
    assert [(*u.shape, v.shape[1]) for u, v in factors(photo(128, 160), **settings)] == shapes


@pytest.mark.parametrize("bounds", [(-8, 7), (-16, 15), (0, 3)])
def test_factors_stay_within_their_bounds(bounds):
    entries = np.concatenate([f.ravel() for pair in factors(photo(), bounds=bounds) for f in pair])
    assert bounds[0] == entries.min() and entries.max() <= bounds[1]


def test_sweeps_improve_the_picture():
    pixels = photo(128, 160)
    scores = [psnr(pixels, qmfdist.decode(qmfdist.encode(pixels, "qmf-paper", sweeps=n))) for n in (0, 2, 10)]
    assert scores[0] < scores[1] < scores[2]


def test_white_is_within_the_default_bounds():
    white = np.full((64, 64, 3), 255, np.uint8)
    assert qmfdist.decode(qmfdist.encode(white, "qmf-paper", rank=1)).min() > 245


def test_each_step_has_its_own_ranks_and_no_rank_is_left_out():
    codec, pixels = get_codec("qmf-paper", patch=4, sweeps=0), photo()

    def ranks(quality):
        return tuple(len(u.codes) for u, _ in codec.factorize(pixels, quality).factors)

    assert [ranks(step) for step in codec.steps()] == sorted({ranks(q) for q in np.linspace(0, 100, 150)})


def test_options_survive_json():
    codec = get_codec("qmf-paper", bounds=(-8, 7), patch=None, sweeps=np.int64(3))
    options = json.loads(json.dumps(options_of(codec)))
    assert options == options_of(codec) and get_codec("qmf-paper", **options) == codec


@pytest.mark.parametrize(("codec", "options"), [("qmf-paper", {}), ("svd", {"patch": 16})])
def test_bytes_do_not_depend_on_blas_threads(codec, options):
    results = set()
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.add(qmfdist.encode(photo(400, 400), codec, quality=12, **options))
    assert len(results) == 1


@pytest.mark.parametrize("name", GOLDEN_SETTINGS)
def test_golden_files_decode_to_the_same_pixels(name):
    expected = np.asarray(Image.open(GOLDEN / f"{name}.png"))
    np.testing.assert_array_equal(qmfdist.decode((GOLDEN / f"{name}.bin").read_bytes()), expected)


@pytest.mark.parametrize("name", GOLDEN_SETTINGS)
def test_the_encoder_still_finds_the_golden_factors(name):
    """Factors and not bytes, since builds of zlib may pack them differently."""
    codec, options = GOLDEN_SETTINGS[name]
    found = factors(photo(37, 51), codec, quality=15, **options)
    for pair, golden in zip(
        found, bitstream.read((GOLDEN / f"{name}.bin").read_bytes()).factors, strict=True
    ):
        for factor, expected in zip(pair, golden, strict=True):
            np.testing.assert_allclose(factor, expected.values(), atol=1e-4)


@pytest.mark.parametrize("name", GOLDEN_SETTINGS)
def test_every_truncation_and_any_extra_byte_is_an_error(name):
    data = (GOLDEN / f"{name}.bin").read_bytes()
    for damaged in [*(data[:length] for length in range(len(data))), data + b"\0"]:
        with pytest.raises(qmfdist.DecodeError):
            qmfdist.decode(damaged)


@pytest.mark.parametrize(
    ("header", "inflated", "cause"),
    [
        ("9e0208 08 08 010101", 195, "version 2"),
        ("9e0108 ffff03 ffff03 010101", 9, "over the limit"),
        ("9e0140 01 80808010 010101", 9, "over the limit"),  # small, until it is padded to whole patches
        ("9e0108 808001 808001 404040", 9, "length"),  # the largest image, with no data behind it
        ("9e0100 808001 808001 808001 0101", 9, "rank from 1 to 64"),  # minutes of multiplication
        ("9e0108 08 08 020101", 260, "rank from 1 to 1"),
        ("9e0108 00 08 010101", 9, "impossible size"),
        ("9e0108 ffffffffff01", 9, "impossible size"),
        ("9e0141 08 08 010101", 9, "patches of 65"),
        ("9f0188 08 08 01 0000c07f0000803f 000000000000803f", 193, "impossible scale"),
        ("9e0108 08 08 010101", 30_000_000, "length"),  # inflates far past what the header asks for
    ],
)
def test_impossible_headers_are_refused_before_memory_is_taken(header, inflated, cause):
    data = bytes.fromhex(header) + zlib.compress(bytes(inflated))
    qmfdist.decode((GOLDEN / "default.bin").read_bytes())  # imports, which take memory of their own
    tracemalloc.start()
    try:
        with pytest.raises(qmfdist.DecodeError, match=cause):
            qmfdist.decode(data)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "method", "margin"), [("qmf-paper", "QMF", 0.05), ("svd", "SVD", 0.1)])
@pytest.mark.slow
def test_kodak_is_no_worse_than_the_published_curve(shared, name, method, margin):
    rates = [0.15, 0.2, 0.25, 0.3, 0.4, 0.5]

    def at_rates(points):
        bpp, scores = np.array(sorted(set(points))).T
        return np.interp(np.log(rates), np.log(bpp), scores)

    with (shared / "kodak-published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == method]
    codec, ours, theirs = get_codec(name), [], []
    for path in sorted((shared / "kodak").glob("*.png")):
        pixels, points = np.asarray(Image.open(path)), []
        for quality in codec.steps():
            data = codec.encode(pixels, quality)
            points.append((8 * len(data) / (768 * 512), psnr(pixels, qmfdist.decode(data))))
            if points[-1][0] > rates[-1]:
                break
        assert points[0][0] < rates[0]
        ours.append(at_rates(points))
        theirs.append(
            at_rates((float(r["bpp"]), float(r["psnr_db"])) for r in rows if r["image"] == path.name)
        )
    print(name, "ours", np.mean(ours, 0).round(2), "published", np.mean(theirs, 0).round(2))
    assert len(ours) == 24
    assert (np.mean(ours, 0) >= np.mean(theirs, 0) - margin).all()
