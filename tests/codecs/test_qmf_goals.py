"""Where each goal spends its bits."""

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from pictures import images, page
from PIL import Image

import qmfdist
from qmfdist.codecs.error import psnr
from qmfdist.codecs.qmf import header
from qmfdist.codecs.qmf.factors import Factors
from qmfdist.codecs.qmf.layout import MULTIPLIERS
from qmfdist.codecs.qmf.model import load


def small(name):
    return np.asarray(Image.fromarray(getattr(skimage.data, name)()).resize((224, 224)))


def test_psnr_is_plain_and_wins_on_psnr():
    for pixels in (small("astronaut"), page(0)):
        plain, guided = (qmfdist.encode(pixels, bpp=1, goal=goal) for goal in ("psnr", "models"))
        head = header.unpack(plain)[0]
        assert (head.graded, head.grain) == (0, 0) and header.unpack(guided)[0].graded
        assert psnr(pixels, qmfdist.decode(plain)) > psnr(pixels, qmfdist.decode(guided)) + 0.2


def test_bytes_move_from_busy_images_to_calm_ones():
    def ratio(goal):
        busy, calm = (qmfdist.encode(small(name), quality=45, goal=goal) for name in ("astronaut", "rocket"))
        return len(busy) / len(calm)

    assert 1 < ratio("models") < 0.75 * ratio("psnr")


def test_a_subject_gets_finer_steps_than_its_ground():
    pixels = skimage.data.grass()[:224, :224, None] // np.uint8([2, 1, 3])
    pixels[32:128, 96:192] = np.asarray(
        Image.fromarray(skimage.data.astronaut()[20:220, 125:325]).resize((96, 96))
    )
    steps = MULTIPLIERS[Factors(load(), pixels, 50).grades]
    assert steps[2:8, 6:12].mean() < 0.8 * steps[9:].mean()


@given(images(), st.floats(0, 100))
def test_no_block_is_starved(pixels, quality):
    image = Factors(load(), pixels, quality)
    assert MULTIPLIERS[image.grades].max() <= 13
    assert image.header.step <= 2.1 * header.step_at(quality)


def test_a_small_object_in_a_corner_survives():
    pixels = small("astronaut").copy()
    bare = pixels[4:12, 210:218].copy()
    pixels[4:12, 210:218] = 220, 30, 30
    decoded = qmfdist.decode(qmfdist.encode(pixels, bpp=0.5))[4:12, 210:218].mean(axis=(0, 1))
    wanted = np.array([220, 30, 30])
    assert np.linalg.norm(decoded - wanted) < np.linalg.norm(bare.mean(axis=(0, 1)) - wanted) / 3


@pytest.mark.parametrize("goal", ["models", "psnr"])
@pytest.mark.parametrize("quality", [30, 64])
def test_a_quality_keeps_about_the_mean_size_of_version_1(shared, goal, quality):
    paths = sorted((shared / "imagenet").glob("*/*"))[1::10]  # none that the goals were tuned on
    photos = [Image.open(path).resize((256, 256)) for path in paths]
    old, new = (
        sum(len(qmfdist.encode(each, quality=quality, **options)) for each in photos)
        for options in ({"version": 1}, {"goal": goal})
    )
    assert new == pytest.approx(old, rel=0.12)
