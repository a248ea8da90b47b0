import struct
import zlib

import numpy as np
import pytest
from archives import saved
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from qmfdist import UsageError
from qmfdist.sources import BadImage, Geometry, Source, load_image

Y, X = np.mgrid[:32, :48]
PIXELS = np.stack([5 * X, 7 * Y, 200 - 2 * X - 3 * Y], -1).astype(np.uint8)
IMAGE = Image.fromarray(PIXELS)


def error(data, expected):
    pixels = load_image(data)
    assert pixels.shape == (*expected.shape[:2], 3) and pixels.dtype == np.uint8
    return np.abs(pixels.astype(int) - expected.reshape(*expected.shape[:2], -1)).mean()


@pytest.mark.parametrize(
    ("mode", "kind", "options"),
    [
        ("CMYK", "JPEG", {"quality": 95}),
        ("CMYK", "TIFF", {}),
        ("RGB", "JPEG", {"progressive": True, "quality": 95}),
        ("RGB", "WEBP", {"lossless": True}),
        ("RGB", "AVIF", {"quality": 95}),
        ("RGB", "BMP", {}),
        ("RGBA", "TIFF", {"compression": "tiff_lzw"}),
        ("LAB", "TIFF", {}),
    ],
)
def test_formats(mode, kind, options):
    assert error(saved(IMAGE.convert(mode), kind, **options), PIXELS) < 2


def test_ycck_jpeg():
    simplejpeg = pytest.importorskip("simplejpeg")
    inverted_inks = np.dstack([PIXELS, np.full(X.shape, 255, np.uint8)])
    data = simplejpeg.encode_jpeg(inverted_inks, 95, "CMYK")
    assert simplejpeg.decode_jpeg_header(data)[2] == "YCCK"
    assert error(data, PIXELS) < 2


@pytest.mark.parametrize(
    ("dtype", "white", "kind"),
    [
        ("<u2", 65535, "PNG"),
        (">u2", 65535, "TIFF"),
        ("<u2", 65535, "PPM"),
        ("i4", 65535, "TIFF"),
        ("f4", 1, "TIFF"),
    ],
)
def test_deep_grey_is_scaled(dtype, white, kind):
    grey = PIXELS[..., 0]
    assert error(saved(Image.fromarray((grey * (white / 255)).astype(dtype)), kind), grey) == 0


def test_one_bit_palette_and_transparency():
    mask = X > 20
    assert error(saved(Image.fromarray(mask), "PNG"), mask * 255) == 0
    rgba = Image.fromarray(np.dstack([PIXELS, (mask * 128).astype(np.uint8)]))
    over_white = np.where(mask[..., None], PIXELS * (128 / 255) + 127, 255)
    assert error(saved(rgba, "PNG"), over_white) < 0.5
    palette = Image.fromarray(mask.astype(np.uint8)).convert("P")
    palette.putpalette([9, 9, 9, 200, 0, 0])
    for kind in ("PNG", "GIF"):
        assert error(saved(palette, kind, transparency=0), np.where(mask[..., None], [200, 0, 0], 255)) == 0


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF"])
def test_an_animation_gives_its_first_frame(kind):
    red, blue = (Image.new("RGB", (8, 8), colour) for colour in ("red", "blue"))
    assert error(saved(red, kind, save_all=True, append_images=[blue]), np.asarray(red)) < 2


def test_colour_profiles():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"----").replace(b"bXYZ", b"rXYZ").replace(b"----", b"bXYZ")
    assert error(saved(IMAGE, "PNG", icc_profile=swapped), PIXELS[..., ::-1]) < 0.5
    assert error(saved(IMAGE.convert("RGBA"), "PNG", icc_profile=swapped), PIXELS[..., ::-1]) < 0.5
    for harmless in (srgb, srgb[:100], b"junk"):
        assert error(saved(IMAGE, "PNG", icc_profile=harmless), PIXELS) == 0
    assert error(saved(IMAGE.convert("L"), "PNG", icc_profile=swapped), np.asarray(IMAGE.convert("L"))) == 0


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(kind, orientation):
    image = IMAGE.copy()
    image.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(image))
    options = {} if kind == "TIFF" else {"quality": 95}
    data = saved(IMAGE, kind, exif=image.getexif().tobytes(), **options)
    assert error(data, upright) < 2
    if kind != "TIFF":
        assert load_image(data, Geometry(ignore_exif=True)).shape == PIXELS.shape


@given(st.integers(6, 40), st.binary(max_size=30))
def test_a_damaged_exif_block_loses_no_image(cut, junk):
    exif = Image.Exif()
    exif.update({274: 6, 282: 72, 296: 2})
    data = saved(IMAGE, "JPEG", exif=exif.tobytes()[:cut] + junk)
    assert load_image(data).size == PIXELS.size


def test_bad_files_name_their_cause():
    whole = saved(IMAGE, "PNG")
    header = b"IHDR" + struct.pack(">II", 20_000, 20_000) + whole[24:29]
    bomb = whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:]
    cases = {b"": "empty", b"<html>": "not an image", saved(IMAGE, "JPEG")[:-40]: "truncated", bomb: "limit"}
    for data, cause in cases.items():
        with pytest.raises(BadImage, match=cause):
            load_image(data)


@given(st.sampled_from(["JPEG", "PNG", "GIF", "WEBP", "BMP"]), st.integers(30, 10_000), st.integers(1, 255))
def test_damage_gives_pixels_or_a_bad_image(kind, position, change):
    data = bytearray(saved(IMAGE, kind))
    data[position % len(data)] ^= change
    try:
        assert load_image(bytes(data)).shape[2] == 3
    except BadImage as bad:
        assert str(bad)


def test_pngsuite(shared):
    source = Source.parse(shared / "pngsuite")
    listing = source.scan()
    loaded = {item.name: pixels for item, pixels in zip(listing, source.images(listing), strict=True)}
    valid = {name: pixels for name, pixels in loaded.items() if not name.startswith("x")}
    assert len(valid) > 150 and not [name for name, pixels in valid.items() if isinstance(pixels, BadImage)]
    assert 100 < valid["basn0g16.png"].mean() < 160
    for name in (name for name in valid if name.startswith("tb")):  # each has a transparent corner
        assert valid[name][0, 0].tolist() == [255, 255, 255], name


@given(st.integers(1, 90), st.integers(1, 90), st.integers(8, 40))
def test_resize_and_crop_follow_torchvisions_rules(width, height, side):
    image = IMAGE.resize((width, height))
    size = (side, int(side * height / width)) if width <= height else (int(side * width / height), side)
    left, top = (round((length - 7) / 2) for length in size)
    expected = np.asarray(image.resize(size, Image.Resampling.BICUBIC))[top : top + 7, left : left + 7]
    assert np.abs(load_image(saved(image, "BMP"), Geometry(side, 7)) - expected.astype(int)).max() <= 1


@pytest.mark.parametrize(
    ("size", "geometry", "shape"),
    [
        ((1, 1), Geometry(), (1, 1)),
        ((1, 1), Geometry(crop=4), (4, 4)),
        ((1, 5000), Geometry(), (5000, 1)),
        ((1, 5000), Geometry(256, 224), (224, 224)),
        ((1, 5000), Geometry(max_side=100), (100, 1)),
        ((1, 5000), Geometry(256, max_side=512), (512, 1)),
        ((30, 20), Geometry(max_side=100), (20, 30)),
    ],
)
def test_extreme_shapes(size, geometry, shape):
    pixels = load_image(saved(Image.new("RGB", size, "red"), "PNG"), geometry)
    assert pixels.shape[:2] == shape and pixels[..., 0].max() == 255


@pytest.mark.parametrize(
    "settings", [{"resize": 0}, {"crop": 1.5}, {"resize": 8, "crop": 9}, {"crop": 10**6}]
)
def test_invalid_geometry(settings):
    with pytest.raises(UsageError):
        Geometry(**settings)
