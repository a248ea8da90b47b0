"""LOESS, mean curves and BD-rates, on curves whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pictures import photo

import qmfdist
from qmfdist.codecs import get_codec
from qmfdist.codecs.error import psnr
from qmfdist.comparison.compare.bdrate import bd_rate, rate_curve
from qmfdist.comparison.compare.change import size_ratio
from qmfdist.comparison.compare.curves import loess, mean_curve
from qmfdist.comparison.compare.walk import Point, walk

SPAN = (0.15, 1.5)


def line(low=0.1, high=2, offset=0, slope=4, scale=1, count=7):
    """An image whose PSNR is 30 + offset at `scale` bpp, and linear in log(bpp)."""
    rates = np.geomspace(low, high, count)
    return [
        Point(i, scale * bpp, 30 + offset + slope * np.log(bpp), 0.5 + bpp / 5, 100)
        for i, bpp in enumerate(rates)
    ]


def test_loess_keeps_a_parabola_and_damps_noise():
    x = np.linspace(1, 3, 200)
    noise = np.random.default_rng(0).normal(0, 0.01, x.size)
    exact, noisy = loess(x, np.column_stack([x**2, x**2 + noise]), (x[1:] + x[:-1]) / 2).T
    np.testing.assert_allclose(exact, ((x[1:] + x[:-1]) / 2) ** 2)
    assert (noisy - exact).std() < 0.9 * noise.std()


def test_the_mean_curve_has_the_mean_and_its_standard_error():
    curve = mean_curve([line(offset=offset) for offset in (-1, 0, 4)], SPAN, [0.5])
    found = curve.at(0.5)
    assert found["psnr"] == pytest.approx(31 + 4 * np.log(0.5))
    assert found["psnr_error"] == pytest.approx(np.std([-1, 0, 4], ddof=1) / np.sqrt(3))
    assert found["reached"] == 1


def test_no_curve_passes_the_rates_that_were_reached():
    curve = mean_curve([line(0.3, 1), line(0.5, 1.2)], SPAN, []).within(*SPAN)
    assert (curve.bpp[0], curve.bpp[-1]) == pytest.approx((0.4, 1.1))
    assert curve.at(0.39)["psnr"] is curve.at(1.11)["psnr"] is None
    # A mean of 0.45 bpp leaves the second image at its floor, and so puts the first at 0.4.
    assert curve.at(0.45)["psnr"] == pytest.approx(30 + 2 * np.log(0.4 * 0.5), abs=0.01)
    assert curve.at(0.45)["reached"] == 0.5
    assert mean_curve([line(3, 9)], SPAN, []).within(*SPAN).at(1)["psnr"] is None


@given(st.floats(0.3, 3), st.integers(2, 9))
def test_files_that_are_k_times_larger_give_that_bd_rate(scale, count):
    tested, anchor = (
        [rate_curve(points, "psnr", SPAN)] for points in (line(scale=scale, count=count), line())
    )
    assert bd_rate(tested, anchor)["percent"] == pytest.approx(100 * (scale - 1), abs=1e-6)
    assert bd_rate(anchor, tested)["percent"] == pytest.approx(100 * (1 / scale - 1), abs=1e-6)


def test_the_bd_rate_covers_the_range_alone_and_counts_the_images_that_overlap():
    def between(span, *images):
        anchor = [rate_curve(line(), "psnr", span)] * len(images)
        return bd_rate([rate_curve(points, "psnr", span) for points in images], anchor)

    # These cross at 1 bpp. Below it they share the last 2·log(4) dB, where log(ratio) = (dB - 30) / 4.
    found = between((0.25, 1), line(slope=2), line(offset=40), line(count=1))
    assert found == {"percent": pytest.approx(100 * (4**-0.25 - 1)), "error": None, "images": 1}
    assert between((1, 2), line(slope=2))["percent"] > 0
    assert between(SPAN, line(offset=40))["percent"] is None


@pytest.mark.parametrize("name", ["qmf", "jpeg", "jpeg-plain", "webp", "qmf-paper"])
def test_a_few_encodes_give_the_curve_of_many(name):
    pixels, codec, walked = photo(224, 224), get_codec(name), []

    def point(quality):
        data = codec.encode(pixels, quality)
        return Point(quality, 8 * len(data) / 224**2, psnr(pixels, qmfdist.decode(data)), 0, 224**2)

    walk(codec, lambda quality: walked.append(point(quality)) or walked[-1], SPAN, 6)
    dense = np.array([point(quality) for quality in (*range(12), *range(12, 97, 4))])
    assert len(walked) == len({each.quality for each in walked}) <= 11
    assert min(each.bpp for each in walked) <= max(SPAN[0], dense[0, 1]) and max(walked).bpp >= SPAN[1]
    curve = mean_curve([walked], SPAN, []).within(*SPAN)
    expected = np.interp(np.log(curve.bpp), np.log(dense[:, 1]), dense[:, 2])
    assert abs(curve.columns["psnr"] - expected).mean() < 0.1


def test_the_size_at_an_equal_change_is_read_off_both_curves():
    rates = np.array([0.25, 0.5, 1, 2])
    anchor = rates, 0.3 * rates**-0.7
    assert size_ratio((rates[:3], 0.3 * (rates[:3] / 0.8) ** -0.7), anchor) == pytest.approx(0.8)
    assert size_ratio((np.array([0.9]), np.array([0.3])), anchor) == pytest.approx(0.9)
    assert size_ratio((rates, anchor[1] / 100), anchor) is None
    assert size_ratio((rates, 0 * rates), anchor) is None
