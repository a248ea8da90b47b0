import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pictures import images
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from qmfdist.codecs.error import psnr
from qmfdist.codecs.ssim import ssim


def disturbed(pixels, amount):
    noise = np.random.default_rng(amount).integers(-amount, amount + 1, pixels.shape)
    return (pixels + noise).clip(0, 255).astype(np.uint8)


@given(images(), st.integers(1, 255))
def test_both_equal_scikit_images(original, amount):
    assume(min(original.shape[:2]) >= 7 and np.ptp(original))
    decoded = disturbed(original, amount)
    assert psnr(original, decoded) == pytest.approx(peak_signal_noise_ratio(original, decoded))
    expected = structural_similarity(original, decoded, channel_axis=2, data_range=int(np.ptp(original)))
    assert ssim(original, decoded) == pytest.approx(expected)


@given(images(largest=9))
def test_tiny_flat_and_exact_images_have_finite_scores(original):
    assert (psnr(original, original), ssim(original, original)) == (100, pytest.approx(1))
    assert -1 <= ssim(original, original ^ 128) < 1
    assert original.flags.writeable


def test_images_of_different_sizes_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        psnr(np.zeros((2, 3, 3), np.uint8), np.zeros((3, 2, 3), np.uint8))
