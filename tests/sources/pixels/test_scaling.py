import io
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageCms
from skimage import data

from qmfdist.sources import Geometry, load, load_image
from qmfdist.sources.pixels import lines
from qmfdist.sources.pixels.frame import first_frame

GEOMETRIES = st.one_of(
    st.builds(Geometry, resize=st.integers(20, 70), crop=st.none() | st.integers(1, 20)),
    st.builds(Geometry, resize=st.integers(1, 9)),
    st.builds(Geometry, max_side=st.integers(20, 50), crop=st.none() | st.integers(1, 20)),
)


def saved(pixels, kind, orientation=1, **options):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, exif=exif, **options)
    return file.getvalue()


def psnr(one, other):
    return 10 * np.log10(255**2 / max(np.mean((one.astype(float) - other) ** 2), 1e-9))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(8, 120), st.integers(8, 120), st.booleans(), GEOMETRIES, st.sampled_from([None, 300]))
def test_the_pixels_are_pillows(width, height, grey, geometry, strip):
    noise = np.random.default_rng(width).choice(np.uint8([0, 1, 90, 254, 255]), (height, width, 3))
    image = Image.fromarray(noise[..., 0] if grey else noise)
    file = saved(np.asarray(image), "PNG")
    with pytest.MonkeyPatch.context() as patch:
        if strip:
            patch.setattr(lines, "_STRIP_PIXELS", strip)
            patch.setattr(lines, "_shared", lambda _: None)
        pixels = load_image(file, geometry)
    assert pixels.flags.c_contiguous and pixels.flags.writeable
    # Across first: some releases of Pillow would take the passes of a tall image the other way round.
    placement = geometry.place(image.size)
    narrow = image.resize((placement.scaled_size[0], height), Image.Resampling.BICUBIC)
    (left, top), size = placement.offset, placement.size
    whole = narrow.resize(placement.scaled_size, Image.Resampling.BICUBIC).convert("RGB")
    assert np.array_equal(pixels, whole.crop((left, top, left + size[0], top + size[1])))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("side", "reduction"), [(63, 1), (62, 2), (31, 4), (15, 8)])
def test_a_large_jpeg_is_decoded_smaller_and_stays_in_place(side, reduction, orientation):
    """Its sides are no multiples of the reduction, so its last row and column are partial."""
    file = saved(data.astronaut()[:497, :505], "JPEG", orientation, quality=90)
    geometry = Geometry(side, side - 3)
    assert first_frame(file, geometry).reduction == reduction
    reduced, whole = load(file, geometry), load(file, replace(geometry, scaler=1))
    assert reduced.placement == whole.placement
    assert psnr(reduced.pixels, whole.pixels) > 45


def test_a_colour_profile_applies_before_scaling():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"_XYZ").replace(b"bXYZ", b"rXYZ").replace(b"_XYZ", b"bXYZ")
    photo, geometry = data.astronaut()[:90, 150:290], Geometry(40, 21)
    pixels = load_image(file := saved(photo, "PNG", icc_profile=swapped), geometry)
    assert np.array_equal(pixels, load_image(file, replace(geometry, scaler=1)))
    assert psnr(pixels, load_image(saved(photo, "PNG"), geometry)[..., ::-1]) > 45


def test_rows_are_read_in_place_unless_the_image_is_in_several_blocks():
    for side, in_place in (40, True), (2100, False):
        image = Image.open(io.BytesIO(saved(np.full((side, side, 3), (1, 2, 3), np.uint8), "JPEG")))
        image.load()
        strips = list(lines.strips(image, 3, side))
        assert (lines._shared(image) is not None) == in_place and sum(map(len, strips)) == side - 3
        pixel = image.getpixel((0, 0))
        del image
        assert all((strip.reshape(-1, 4)[:, :3] == pixel).all() for strip in strips)


def test_a_lossless_jpeg_is_decoded_whole():
    imagecodecs = pytest.importorskip("imagecodecs")
    grey = data.camera()
    file = imagecodecs.jpeg8_encode(grey, lossless=True)
    assert np.array_equal(load_image(file, Geometry(16)), load_image(saved(grey, "PNG"), Geometry(16)))


@pytest.mark.slow
def test_another_processor_gives_the_same_bytes(tmp_path):
    """With neither AVX nor fused multiply-add in the kernels, and no vectors at all in libjpeg."""
    (path := Path(tmp_path, "a.jpg")).write_bytes(saved(data.astronaut()[:497, :505], "JPEG"))
    sides = (15, 31, 62, 111, 256, 700)
    code = (
        "import sys; from qmfdist.sources import Geometry, load_image\n"
        "file = open(sys.argv[1], 'rb').read()\n"
        f"for side in {sides}: sys.stdout.buffer.write(load_image(file, Geometry(side)))"
    )
    plain = {"NUMBA_CPU_NAME": "generic", "JSIMD_FORCENONE": "1"}
    env = os.environ | plain | {"NUMBA_CACHE_DIR": str(tmp_path)}
    theirs = subprocess.check_output([sys.executable, "-c", code, path], env=env)
    assert theirs == b"".join(load_image(path.read_bytes(), Geometry(side)).tobytes() for side in sides)
