"""The default codec, as its users see it."""

import io
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from pictures import images, photo
from PIL import Image

import qmfdist
from qmfdist.codecs.error import psnr
from qmfdist.codecs.qmf import header, quality_of


def measure(pixels, codec="qmf", **options):
    data = qmfdist.encode(pixels, codec, **options)
    return 8 * len(data) / (pixels.size / 3), psnr(pixels, qmfdist.decode(data))


def saving(pixels, codec, quality, **options):
    """The share of another encoding's bytes that qmf saves at the same PSNR."""
    bpp, target = measure(pixels, codec, quality=quality, **options)
    rates, psnrs = np.array([measure(pixels, quality=q, goal="psnr") for q in range(10, 80, 5)]).T
    return 1 - np.exp(np.interp(target, psnrs, np.log(rates))) / bpp


def test_size_and_psnr_rise_with_every_second_point_of_quality():
    rates, psnrs = np.array([measure(photo(224, 224), quality=q) for q in range(0, 101, 2)]).T
    assert (np.diff(rates) > 0).all() and (np.diff(psnrs) > 0).all()


def test_the_scale_covers_kodak_from_a_twentieth_of_a_bit_to_visually_lossless(shared):
    photos = [np.asarray(Image.open(path)) for path in sorted((shared / "kodak").iterdir())]
    assert np.mean([measure(pixels, quality=0)[0] for pixels in photos]) < 0.05
    assert min(measure(pixels, quality=100)[1] for pixels in photos) > 45


@given(images())
def test_the_top_quality_is_nearly_lossless_on_anything(pixels):
    assert measure(pixels, quality=100)[1] > (44 if min(pixels.shape[:2]) >= 8 else 38)  # corners err most


@pytest.mark.parametrize(
    ("codec", "quality", "least"), [("avif", 45, 0.03), ("webp", 40, 0.12), ("jpeg", 30, 0.25)]
)
def test_it_is_smaller_than_its_peers_at_equal_psnr(codec, quality, least):
    assert saving(skimage.data.chelsea()[30:254, 100:324].copy(), codec, quality) > least


def test_each_effort_saves_bytes_at_equal_psnr():
    losses = [-saving(photo(224, 224), "qmf", 42, effort=effort, goal="psnr") for effort in (2, 5)]
    assert 0.003 < losses[0] < losses[1]


def test_a_rate_inside_the_jump_to_full_chroma_is_reached():
    pixels = photo(160, 160)
    sizes = {}
    for quality in np.arange(20, 81, 0.5):
        data = qmfdist.encode(pixels, quality=quality)
        sizes.setdefault(header.unpack(data)[0].chroma, []).append(len(data))
    wanted = (sizes[header.HALVED][-1] + sizes[header.FULL][0]) / 2
    assert len(qmfdist.encode(pixels, bpp=8 * wanted / 160**2)) == pytest.approx(wanted, rel=0.01)


def test_a_grey_image_spends_nothing_on_chroma():
    data = qmfdist.encode(photo(224, 224)[..., 1])
    decoded = qmfdist.decode(data)
    assert header.unpack(data)[0].chroma == header.GREY and header.unpack(data)[1] == 9
    assert (decoded == decoded[..., :1]).all()


@given(st.floats(0, 100))
def test_the_header_is_eleven_bytes_and_tells_the_quality(quality):
    data = qmfdist.encode(photo(224, 224), quality=quality)
    assert header.unpack(data)[1] == 11
    assert quality_of(data) == pytest.approx(quality, abs=0.6)


def test_grain_goes_to_small_photos_only():
    def grain(pixels, **options):
        return header.unpack(qmfdist.encode(pixels, quality=35, **options))[0].grain

    chart = np.full((224, 224, 3), 255, np.uint8)
    chart[100:200, 50:80] = 30, 90, 200
    assert grain(photo(224, 224)) > 0
    assert (
        grain(photo(224, 224), grain=False) == grain(np.tile(photo(320, 320), (2, 2, 1))) == grain(chart) == 0
    )


@pytest.mark.parametrize("shape", [(1, 65536), (65536, 1)])
def test_the_longest_side(shape):
    pixels = np.resize(np.repeat(photo(8, 64), 4, axis=1), (*shape, 3))
    assert measure(pixels, quality=90)[1] > 38


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effort": 6}, "effort must be a whole number from 1 to 5"),
        ({"chroma": "420"}, "auto, halved, full"),
        ({"goal": "ssim"}, "models, psnr"),
        ({"version": 3}, "version must be a whole number from 1 to 2"),
        ({"version": 1, "goal": "psnr"}, "needs version 2"),
        ({"model": b"QMFM\x02junk"}, "model is damaged"),
        ({"grain": 2}, "true or false"),
        ({"model": "model.bin"}, "bytes of a fitted model"),
        ({"model": b"QMFM\x01junk"}, "model is damaged"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(qmfdist.QmfdistError, match=message):
        qmfdist.encode(photo(), **options)


def test_a_size_past_the_limit_is_refused_before_memory_is_taken():
    data = header.Header(65536, 65536, header.FULL, 4096).pack() + bytes(100)
    qmfdist.decode(qmfdist.encode(photo()))
    tracemalloc.start()
    with pytest.raises(qmfdist.DecodeError, match="65536×65536 pixels, over the limit"):
        qmfdist.decode(data)
    assert tracemalloc.get_traced_memory()[1] < 1 << 20
    tracemalloc.stop()


def test_a_later_version_and_trailing_bytes_are_errors():
    data = qmfdist.encode(photo())
    with pytest.raises(qmfdist.DecodeError, match="format version 3"):
        qmfdist.decode(bytes([data[0], data[1] + 16]) + data[2:])
    with pytest.raises(qmfdist.DecodeError, match="damaged"):
        qmfdist.decode(data + b"\0")


def test_encoding_takes_less_than_eight_times_the_pixels():
    pixels = np.tile(photo(512, 512), (8, 2, 1))
    qmfdist.encode(photo())
    tracemalloc.start()
    qmfdist.encode(pixels, quality=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4 * pixels.nbytes < peak < 7 * pixels.nbytes  # the caller's array is the eighth


def test_python_runs_while_another_thread_decodes():
    pixels = np.tile(photo(512, 512), (8, 4, 1))
    data, out = qmfdist.encode(pixels, quality=70), np.zeros_like(pixels)
    for _ in range(20):  # with the GIL held, no try could see a picture half written
        out[:] = 0
        thread = threading.Thread(target=qmfdist.decode, args=(data, out))
        thread.start()
        while thread.is_alive():
            if out[0].any() and not out[-1].any():
                return thread.join()
            time.sleep(0)
    return pytest.fail("the decoder never let go of the GIL")


def test_pillow_saves_and_opens_qmf_files(tmp_path):
    path = tmp_path / "photo.qmf"
    Image.fromarray(photo()).save(path, quality=70, effort=2)
    assert path.read_bytes() == qmfdist.encode(photo(), quality=70, effort=2)
    with Image.open(path) as image:
        assert (image.format, image.mode, image.size) == ("QMF", "RGB", (80, 64))
        assert (np.asarray(image) == qmfdist.decode(path.read_bytes())).all()
    with pytest.raises(OSError, match="cut short"):
        Image.open(io.BytesIO(path.read_bytes()[:200])).load()
    with pytest.raises(Image.UnidentifiedImageError):
        Image.open(io.BytesIO(b"\x9d\xff not a picture"))


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(
        (Path(__file__).parents[2] / "docs" / "qmf.md").read_text().split("```python")[1].split("```")[0],
        names,
    )
    assert psnr(skimage.data.astronaut(), names["pixels"]) > 30
