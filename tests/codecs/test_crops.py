"""The scaling kernel, and decoding through it, against Pillow."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pictures import images, photo
from PIL import Image

import qmfdist
from qmfdist.codecs.crops import Crop, crop_decoding, scale_crop
from qmfdist.codecs.error import psnr


def by_pillow(pixels, crop, size):
    image = Image.fromarray(pixels)
    if crop.cut_first:
        image = image.crop(tuple(map(int, crop.box))).resize(size[::-1], Image.Resampling.BILINEAR)
    else:
        image = image.resize(size[::-1], Image.Resampling.BILINEAR, crop.box)
    return np.array(np.asarray(image)[:, :: -1 if crop.mirror else 1])


@st.composite
def crops(draw, height, width):
    left, top = draw(st.integers(0, width - 1)), draw(st.integers(0, height - 1))
    box = left, top, draw(st.integers(left + 1, width)), draw(st.integers(top + 1, height))
    cut_first = draw(st.booleans())
    box = box if cut_first else (left + 0.25, top + 0.5, *box[2:])
    return Crop(tuple(map(float, box)), draw(st.booleans()), cut_first)


def filled(fill, size, planar):
    """The picture, which must leave the bytes around it alone."""
    count = 3 * size[0] * size[1]
    memory = np.full(count + 128, 77, np.uint8)
    out = memory[64:-64].reshape((3, *size) if planar else (*size, 3))
    fill(planar, out)
    assert (memory[:64] == 77).all() and (memory[-64:] == 77).all()
    return np.ascontiguousarray(out.transpose(1, 2, 0)) if planar else out


sizes = st.tuples(st.integers(1, 70), st.integers(1, 70))


@given(images(90), sizes, st.booleans(), st.data())
def test_scaling_is_pillows_within_rounding(pixels, size, planar, data):
    crop = data.draw(crops(*pixels.shape[:2]))
    found = filled(lambda *rest: scale_crop(pixels, crop, *rest), size, planar)
    assert np.abs(found.astype(int) - by_pillow(pixels, crop, size)).max() <= 2


def test_a_huge_reduction_keeps_white_white():
    white = np.full((3000, 40, 3), 255, np.uint8)
    assert (
        filled(lambda *rest: scale_crop(white, Crop((0.0, 0.0, 40.0, 3000.0)), *rest), (9, 9), True).min()
        >= 253
    )


@pytest.mark.parametrize("quality", [30, 64, 90])
def test_a_crop_of_a_bitstream_is_that_of_its_whole_picture(quality):
    data = qmfdist.encode(photo(400, 500), quality=quality)
    whole = qmfdist.decode(data)

    @given(crops(400, 500), st.sampled_from([(224, 224), (96, 64), (40, 40)]), st.booleans())
    def check(crop, size, planar):
        found = filled(lambda *rest: crop_decoding(data, None, (400, 500), crop, *rest)(), size, planar)
        assert psnr(by_pillow(whole, crop, size), found) > 40

    check()


def test_a_damaged_bitstream_is_an_error():
    data, out = qmfdist.encode(photo(64, 80)), np.empty((3, 8, 8), np.uint8)
    with pytest.raises(qmfdist.DecodeError):
        crop_decoding(data[: len(data) // 2], None, (64, 80), Crop((0.0, 0.0, 80.0, 64.0)), True, out)()
