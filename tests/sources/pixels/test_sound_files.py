"""Unusual files that hold every pixel, and what `load` says of a file."""

import io
import struct
import sys
import zlib

import numpy as np
import pytest
from archives import saved
from PIL import Image, ImageCms, PngImagePlugin

from qmfdist.codecs import jpeg_xl
from qmfdist.sources import BadImage, Geometry, load, load_image
from qmfdist.sources.names import is_image
from qmfdist.sources.pixels import frame

Y, X = np.mgrid[:32, :48]
PIXELS = np.stack([5 * X, 7 * Y, 200 - 2 * X - 3 * Y], -1).astype(np.uint8)
IMAGE = Image.fromarray(PIXELS)
NOISE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (40, 56, 3), np.uint8))
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SWAPPED = SRGB.replace(b"rXYZ", b"----").replace(b"bXYZ", b"rXYZ").replace(b"----", b"bXYZ")
HEIC_HEADER = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic" + bytes(200)


def exif(orientation):
    block = Image.Exif()
    block[274] = orientation
    return block.tobytes()


def near(pixels, expected):
    return pixels.shape == expected.shape and np.abs(pixels.astype(int) - expected).mean() < 3


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


@pytest.mark.parametrize("place", [33, -12], ids=["before the pixels", "after them"])
@pytest.mark.parametrize(
    "extra",
    [
        chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(3_000_000))),
        chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b"<x/>" * 300_000)),
        b"".join(chunk(b"zTXt", b"%d\0\0" % n + zlib.compress(bytes(1_000_000))) for n in range(70)),
    ],
    ids=["text", "xmp", "many"],
)
def test_large_png_metadata(extra, place):
    png = saved(IMAGE, "PNG")
    loaded = load(png[:place] + extra + png[place:])
    assert np.array_equal(loaded.pixels, PIXELS) and not loaded.plain


def test_large_png_metadata_still_turns_and_converts():
    info = PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", '<x tiff:Orientation="6"/>' + " " * 2_000_000, zip=True)
    assert np.array_equal(load_image(saved(IMAGE, "PNG", pnginfo=info)), np.rot90(PIXELS, -1))
    assert near(load_image(saved(IMAGE, "PNG", icc_profile=SWAPPED + bytes(2_000_000))), PIXELS[..., ::-1])


def test_a_cut_png_is_still_refused():
    with pytest.raises(BadImage, match="truncated"):
        load(saved(NOISE, "PNG")[:-200])


@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
@pytest.mark.parametrize(
    "options", [{}, {"progressive": True}, {"restart_marker_blocks": 2}, {"exif": exif(6)}], ids=str
)
def test_a_jpeg_may_lack_its_end_marker_and_no_more(mode, options):
    whole = saved(NOISE.convert(mode), "JPEG", **options)
    for lacking in (1, 2):
        assert np.array_equal(load_image(whole[:-lacking]), load_image(whole))
    markers = [end for end in range(4, len(whole) - 2) if whole[end] == 0xFF and whole[end + 1]]
    for end in [*markers, *(end + 2 for end in markers), *range(50, len(whole) - 4, 97), len(whole) - 5]:
        with pytest.raises(BadImage, match="damaged"):
            load(whole[:end])


def test_icons_and_pcx():
    square = IMAGE.crop((0, 0, 32, 32))
    assert is_image("a.ICO") and is_image("a.pcx")
    assert np.array_equal(load_image(saved(square, "ICO", sizes=[(16, 16), (32, 32)])), square)
    assert np.array_equal(load_image(saved(IMAGE, "PCX")), PIXELS)


def test_a_small_gif_frame_has_a_transparent_surround():
    gif = bytearray(saved(Image.new("RGB", (4, 3), "red"), "GIF"))
    gif[6:10] = struct.pack("<HH", 10, 8)
    descriptor = gif.index(b",\0\0\0\0\4\0\3\0")
    gif[descriptor + 1 : descriptor + 5] = struct.pack("<HH", 2, 1)
    expected = np.full((8, 10, 3), 255)
    expected[1:4, 2:6] = 255, 0, 0
    loaded = load(bytes(gif))
    assert np.array_equal(loaded.pixels, expected) and loaded.remarks == {"alpha"} and not loaded.plain


@pytest.mark.parametrize("kind", ["TIFF", "PNG"])
def test_alpha_is_laid_over_white_or_dropped(kind):
    data = saved(Image.fromarray(np.dstack([PIXELS, np.full(X.shape, 51, np.uint8)])), kind)
    over, dropped = load(data), load(data, Geometry(alpha="drop"))
    assert near(over.pixels, PIXELS * 0.2 + 204) and np.array_equal(dropped.pixels, PIXELS)
    assert over.remarks == dropped.remarks == {"alpha"}
    assert not load(saved(IMAGE.convert("RGBA"), kind)).remarks


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF"])
def test_later_frames_are_remarked(kind):
    assert load(saved(IMAGE, kind, save_all=True, append_images=[IMAGE.rotate(180)])).remarks == {"frames"}
    assert not load(saved(IMAGE, kind)).remarks


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "AVIF", "GIF"])
@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_plain_file_gives_pillows_pixels(kind, mode):
    data = saved(IMAGE.convert(mode), kind)
    loaded = load(data, Geometry(max_side=100, range=(0, 9)))
    assert loaded.plain and np.array_equal(loaded.pixels, Image.open(io.BytesIO(data)).convert("RGB"))


def test_what_is_not_plain():
    jpeg = saved(IMAGE, "JPEG")
    assert not load(jpeg, Geometry(resize=16)).plain and not load(jpeg, Geometry(crop=32)).plain
    for data in (
        saved(IMAGE, "BMP"),
        saved(IMAGE, "TIFF"),
        saved(IMAGE, "JPEG", exif=exif(3)),
        saved(IMAGE, "JPEG", icc_profile=SWAPPED),
        saved(IMAGE.convert("CMYK"), "JPEG"),
        saved(NOISE, "JPEG", progressive=True)[:-2],
    ):
        assert not load(data).plain


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF"])
def test_max_pixels_lowers_the_limit(kind):
    data = saved(IMAGE.convert("F") if kind == "TIFF" else IMAGE, kind)
    assert load_image(data, Geometry(max_pixels=48 * 32)).shape == PIXELS.shape
    with pytest.raises(BadImage, match=r"limit of 1,535 \(see --max-pixels\)"):
        load(data, Geometry(max_pixels=48 * 32 - 1))


def test_max_pixels_admits_a_photo_of_200_megapixels():
    data = saved(Image.new("L", (16320, 12240), 120), "JPEG", quality=30)
    pillows_limit = Image.MAX_IMAGE_PIXELS
    with pytest.raises(BadImage, match="--max-pixels"):
        load(data, Geometry(64))
    loaded = load(data, Geometry(64, max_pixels=200_000_000))
    assert near(loaded.pixels, np.full((64, 85, 3), 120)) and loaded.placement.source_size == (16320, 12240)
    assert pillows_limit == Image.MAX_IMAGE_PIXELS


def test_a_huge_jpeg_that_is_decoded_small_lands_in_the_same_place(monkeypatch):
    data = saved(IMAGE.resize((963, 641)), "JPEG", exif=exif(6))
    whole = load(data, Geometry(20, 16))
    monkeypatch.setattr(frame, "PIXEL_LIMIT", 1000)
    small = load(data, Geometry(20, 16))
    assert small.placement == whole.placement and near(small.pixels, whole.pixels)


def test_heic():
    pillow_heif = pytest.importorskip("pillow_heif")
    pillow_heif.from_pillow(IMAGE).save(file := io.BytesIO(), quality=95, exif=exif(6))
    assert near(load_image(file.getvalue()), np.rot90(PIXELS, -1))
    with pytest.raises(BadImage, match="HEIC, but truncated or damaged"):
        load(HEIC_HEADER)


def test_jpeg_xl():
    pytest.importorskip("pillow_jxl")
    imagecodecs = pytest.importorskip("imagecodecs")
    data = imagecodecs.jpegxl_encode(PIXELS, lossless=True)
    assert np.array_equal(load_image(data), PIXELS)
    jpeg = saved(IMAGE, "JPEG", exif=exif(6))
    assert np.array_equal(load_image(imagecodecs.jpegxl_encode_jpeg(jpeg)), load_image(jpeg))
    animation = load(imagecodecs.jpegxl_encode(np.stack([PIXELS, 255 - PIXELS]), lossless=True))
    assert np.array_equal(animation.pixels, PIXELS) and animation.remarks == {"frames"}
    with pytest.raises(BadImage, match="JPEG XL, but truncated or damaged"):
        load(data[:40])


def test_jpeg_xl_is_turned_once_though_its_exif_block_says_so_too():
    pytest.importorskip("pillow_jxl")
    imagecodecs = pytest.importorskip("imagecodecs")
    packed = imagecodecs.jpegxl_encode_jpeg(saved(IMAGE, "JPEG", exif=exif(6), quality=95))
    pixels_alone = packed.replace(b"jbrd", b"free")
    assert b"Exif" in pixels_alone and near(load_image(pixels_alone), np.rot90(PIXELS, -1))


@pytest.mark.parametrize("size", [(1, 1), (64, 64), (48, 32), (16, 9), (40, 8), (701, 3), (2, 9000)])
@pytest.mark.parametrize("container", [False, True])
def test_the_size_of_jpeg_xl_is_read_from_its_header(size, container):
    imagecodecs = pytest.importorskip("imagecodecs")
    data = imagecodecs.jpegxl_encode(np.zeros(size[::-1], np.uint8), usecontainer=container, effort=1)
    assert jpeg_xl.header(data) == (size, False, False)


@pytest.mark.parametrize(
    ("data", "kind"),
    [(HEIC_HEADER, "HEIC"), (b"\xff\x0a" + bytes(9), "JPEG XL"), (b"\0\0\0\x0cJXL \r\n\x87\n", "JPEG XL")],
    ids=["heic", "bare", "boxed"],
)
def test_without_the_extra_the_message_names_the_format_and_the_extra(monkeypatch, data, kind):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.setitem(sys.modules, "pillow_jxl", None)
    with pytest.raises(BadImage, match=rf"it is {kind}, .*qmfdist\[formats\]"):
        load(data)
