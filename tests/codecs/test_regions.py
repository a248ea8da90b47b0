"""A part of a picture, and a picture at a reduced size."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import photo
from PIL import Image

import qmfdist
from qmfdist.codecs.error import psnr
from qmfdist.codecs.qmf import header


@cache
def encoded(height, width, chroma):
    pixels = np.tile(photo(301, 299), (4, 4, 1))[:height, :width]
    return qmfdist.encode(pixels[..., 1] if chroma == "auto" else pixels, quality=45, chroma=chroma)


@cache
def whole(data, reduce):
    return qmfdist.decode(data, reduce=reduce)


@settings(max_examples=300)
@given(
    st.sampled_from([(1, 1), (8, 16), (61, 83), (521, 1030), (1032, 513)]),
    st.sampled_from(["halved", "full", "auto"]),
    st.sampled_from([1, 2, 4]),
    st.data(),
)
def test_a_region_has_the_pixels_of_the_whole(shape, chroma, reduce, draws):
    data = encoded(*shape, chroma)
    pixels, ends = whole(data, reduce), []
    assert pixels.shape == (-(-shape[0] // reduce), -(-shape[1] // reduce), 3)
    for side in pixels.shape[:2]:
        places = st.integers(0, side) | st.integers(-12, 12).map(
            lambda n, side=side: (512 // reduce + n) % side
        )
        ends.append(sorted(draws.draw(st.lists(places, min_size=2, max_size=2, unique=True))))
    (top, bottom), (left, right) = ends
    out = ~pixels[top:bottom, left:right].copy()
    assert qmfdist.decode(data, out, region=(left, top, right, bottom), reduce=reduce) is out
    assert np.array_equal(out, pixels[top:bottom, left:right])


def test_a_region_reads_only_the_tiles_under_it():
    data = encoded(1100, 1100, "halved")
    start = header.unpack(data)[1]
    lengths = [int.from_bytes(data[at : at + 3], "little") for at in range(start, start + 24, 3)]
    first, end = start + 24 + np.cumsum(lengths)[[3, 4]]
    middle_alone = data[: start + 24].ljust(first, b"\xff") + data[first:end]
    assert np.array_equal(
        qmfdist.decode(middle_alone, region=(520, 520, 1016, 1016)), whole(data, 1)[520:1016, 520:1016]
    )
    with pytest.raises(qmfdist.DecodeError, match="cut short"):
        qmfdist.decode(middle_alone, region=(520, 520, 1017, 1016))


def test_a_region_reads_nothing_below_it():
    data = encoded(400, 300, "halved")
    spoiled = data[: len(data) // 2].ljust(len(data), b"\x55")
    assert np.array_equal(qmfdist.decode(spoiled, region=(0, 0, 300, 100)), whole(data, 1)[:100])
    with pytest.raises(qmfdist.DecodeError):
        qmfdist.decode(spoiled)


@pytest.mark.parametrize("reduce", [2, 4])
@pytest.mark.parametrize("chroma", ["halved", "full"])
def test_a_reduced_picture_is_near_the_mean_of_the_wholes_pixels(reduce, chroma):
    data = qmfdist.encode(photo(400, 480), chroma=chroma)
    assert psnr(whole(data, reduce), np.asarray(Image.fromarray(whole(data, 1)).reduce(reduce))) > 40


@pytest.mark.parametrize("options", [{"version": 1}, {"codec": "jpeg"}, {"codec": "qmf-paper"}], ids=str)
def test_other_bitstreams_are_decoded_whole_and_cut(options):
    data = qmfdist.encode(photo(61, 83), **options)
    half = np.asarray(Image.fromarray(qmfdist.decode(data)).reduce(2))
    assert np.array_equal(qmfdist.decode(data, region=(3, 5, 42, 31), reduce=2), half[5:31, 3:42])


@pytest.mark.parametrize("codec", ["qmf", "jpeg"])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"region": (0, 0, 81, 64)}, "not inside the 80×64 picture"),
        ({"region": (-1, 0, 8, 8)}, "not inside"),
        ({"region": (5, 5, 5, 9)}, "is empty"),
        ({"region": (0, 0, 41, 32), "reduce": 2}, "not inside the 40×32 reduced picture"),
        ({"region": (0, 0, 8.5, 8)}, "four whole numbers"),
        ({"region": "all"}, "four whole numbers"),
        ({"reduce": 3}, "reduce must be 1, 2 or 4"),
        ({"region": (0, 0, 8, 8), "out": np.zeros((64, 80, 3), np.uint8)}, r"shape \(8, 8, 3\)"),
    ],
)
def test_a_wrong_region_is_explained(codec, keywords, message):
    with pytest.raises(qmfdist.UsageError, match=message):
        qmfdist.decode(qmfdist.encode(photo(), codec), **keywords)
