"""Masks stay exact, and they and points land where their image does."""

import io
import json

import numpy as np
import pytest
import tifffile
from archives import saved
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageOps

from qmfdist.sources import BadImage, Geometry, Placement, load
from qmfdist.sources.pixels.masks import follow, inspect, is_raster, mask_array
from qmfdist.sources.pixels.writing import written

Y, X = np.mgrid[:32, :48]
CLASSES = np.array([0, 1, 15, 255], np.uint8)[(X // 10 + Y // 12) % 4]
PALETTE = [index * step % 256 for index in range(256) for step in (128, 37, 91)]
NOISE = np.random.default_rng(0).integers(0, 65536, (32, 48, 4), np.uint16)

sides = st.integers(1, 60)
orientations = st.integers(1, 8)
geometries = st.one_of(
    st.builds(Geometry, resize=st.none() | st.integers(20, 50), crop=st.none() | st.integers(1, 20)),
    st.builds(Geometry, max_side=st.integers(20, 50), crop=st.none() | st.integers(1, 20)),
    st.builds(Geometry, crop=st.integers(1, 80)),
)


def file(values, kind="PNG", orientation=1, **options):
    image = values if isinstance(values, Image.Image) else Image.fromarray(values)
    if orientation > 1:
        exif = Image.Exif()
        exif[274] = orientation
        options["exif"] = exif.tobytes()
    return saved(image, kind, **options)


def paletted(values):
    image = Image.fromarray(values)
    image.putpalette(PALETTE)
    return image


def npy(values):
    np.save(stream := io.BytesIO(), values)
    return stream.getvalue()


def tiff(values, **options):
    tifffile.imwrite(stream := io.BytesIO(), values, **options)
    return stream.getvalue()


def upright(values, orientation):
    return np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(file(values, "PNG", orientation)))))


@settings(max_examples=200)
@given(sides, sides, orientations, geometries)
def test_each_stored_pixel_comes_from_under_its_centre(width, height, orientation, geometry):
    numbers = np.arange(1, width * height + 1, dtype=np.uint16).reshape(height, width)
    loaded = load(file(np.full((height, width), 255, np.uint8), "PNG", orientation), geometry)
    placement = loaded.placement
    followed = mask_array(follow(file(numbers), placement))
    assert np.array_equal(followed > 0, loaded.pixels[..., 0] > 0)  # the same size and padding
    rows, columns = np.nonzero(followed)
    source_y, source_x = np.divmod(followed[rows, columns] - 1, width)
    mapped = placement.points(np.stack([source_x, source_y], 1) + 0.5)
    distance = np.abs(mapped - np.stack([columns, rows], 1) - 0.5)
    assert (distance <= np.array(placement.scale) / 2 + 1e-9).all()
    assert Placement.from_json(json.loads(json.dumps(placement.to_json()))) == placement


@settings(max_examples=100)
@given(
    st.integers(24, 40),
    st.integers(20, 28),
    orientations,
    st.integers(40, 90),
    st.sampled_from(["PNG", "TIFF"]),
)
def test_a_point_lands_on_its_spot_in_the_image(x, y, orientation, side, kind):
    rows, columns = np.mgrid[:48, :64]
    spot = 250 * np.exp(-((columns + 0.5 - x) ** 2 + (rows + 0.5 - y) ** 2) / 8)
    loaded = load(file(spot.astype(np.uint8), kind, orientation), Geometry(side, side - 3))
    weights = loaded.pixels[..., 0]
    centre = [np.average(axis + 0.5, weights=weights) for axis in np.indices(weights.shape)[::-1]]
    assert loaded.placement.points([[x, y]])[0] == pytest.approx(centre, abs=0.1)


def test_points_take_none_and_refuse_boxes():
    placement = Geometry(16).place((48, 32))
    assert placement.points([]).shape == (0, 2) and placement.scale == (0.5, 0.5)
    with pytest.raises(ValueError, match="N×2"):
        placement.points([[1, 2, 3, 4]])


TURNED = Geometry(crop=30).place((48, 32), 6)


def cut(values):
    return np.rot90(values, -1)[9:39, 1:31]


@pytest.mark.parametrize(
    ("values", "data"),
    [
        *[(CLASSES, file(paletted(CLASSES), kind, optimize=False)) for kind in ("PNG", "GIF", "BMP", "TIFF")],
        *[(CLASSES, file(CLASSES, kind)) for kind in ("PNG", "TIFF", "PPM", "TGA", "JPEG2000")],
        *[(CLASSES > 1, file(CLASSES > 1, kind)) for kind in ("PNG", "TIFF", "PPM")],
        *[(NOISE[..., 0], file(NOISE[..., 0], kind)) for kind in ("PNG", "TIFF", "PPM")],
        *[(NOISE[..., :n], written(NOISE[..., :n], Image.Image(), 10**6)) for n in (2, 3, 4)],
        *[(each, file(each, "WEBP", lossless=True)) for each in [NOISE[..., :3].astype(np.uint8)]],
        *[
            (each, file(each, "TIFF"))
            for each in (X.astype("i4") - 2**30, np.where(X > 5, X / 7, np.nan).astype("f4"))
        ],
        (NOISE / 7, tiff(NOISE / 7, photometric="minisblack", planarconfig="contig")),
        *[(each, npy(each)) for each in (X, X > 9, NOISE / 3, NOISE[..., :1], np.dstack([NOISE] * 5))],
    ],
    ids=lambda each: repr(each[:4]) if isinstance(each, bytes) else f"{each.dtype}{each.shape}",
)
def test_values_type_and_format_survive(values, data):
    assert is_raster(data, TURNED)
    followed = follow(data, TURNED)
    for read, expected in ((mask_array(data), values), (mask_array(followed), cut(values))):
        assert read.dtype == values.dtype and np.array_equal(read, expected, equal_nan=True)
    assert followed[:2] == data[:2]
    assert follow(data, Geometry().place((48, 32))) is data


@pytest.mark.parametrize("kind", ["PNG", "GIF", "BMP", "TIFF"])
def test_the_palette_survives(kind):
    followed = Image.open(io.BytesIO(follow(file(paletted(CLASSES), kind), TURNED)))
    assert followed.mode == "P" and np.array_equal(
        followed.convert("RGB"), paletted(cut(CLASSES)).convert("RGB")
    )


def test_a_jpeg_mask_becomes_a_png_of_its_decoded_values():
    data = file(CLASSES, "JPEG")
    followed = follow(data, TURNED)
    assert followed.startswith(b"\x89PNG") and np.array_equal(mask_array(followed), cut(mask_array(data)))


def test_netpbm_values_are_not_stretched():
    assert mask_array(b"P5 3 1 20\n\0\7\24").tolist() == [[0, 7, 20]]
    assert mask_array(b"P2 3 1 1000\n0 7 999\n").tolist() == [[0, 7, 999]]


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_a_mask_with_its_own_tag_is_turned_once(orientation, kind):
    data = file(CLASSES, kind, orientation)
    assert np.array_equal(mask_array(data), CLASSES)
    followed = follow(data, Geometry().place((48, 32), orientation))
    assert np.array_equal(mask_array(followed), upright(CLASSES, orientation))
    assert load(followed).placement.is_identity
    left_as_stored = Geometry(crop=32).place((48, 32))
    assert np.array_equal(mask_array(follow(data, left_as_stored)), CLASSES[:, 8:40])


def test_a_mask_that_is_upright_already_is_not_turned():
    assert np.array_equal(mask_array(follow(file(np.rot90(CLASSES, -1)), TURNED)), cut(CLASSES))
    nearly_square = NOISE[:, :33, 0]
    assert np.array_equal(
        mask_array(follow(file(nearly_square), Geometry().place((32, 33), 6))), nearly_square
    )


def test_a_mask_of_another_size():
    half = CLASSES[::2, ::2]
    assert np.array_equal(mask_array(follow(file(half), TURNED)), cut(half.repeat(2, 0).repeat(2, 1)))
    assert np.array_equal(mask_array(follow(npy(CLASSES.repeat(3, 0).repeat(3, 1)), TURNED)), cut(CLASSES))
    assert is_raster(npy(np.zeros((94, 125))), Geometry(16).place((500, 375)))


def test_bands_first():
    followed = mask_array(follow(npy(np.moveaxis(NOISE, 2, 0)), TURNED))
    assert np.array_equal(np.moveaxis(followed, 0, 2), cut(NOISE))


@pytest.mark.parametrize(
    "shape",
    [(), (512,), (1, 512), (3, 4), (0, 0), (77, 768), (50, 50), (4, 48, 64), (24, 32, 768), (1, 480, 640, 1)],
)
def test_embeddings_matrices_and_other_shapes_are_no_rasters(shape):
    data, placement = npy(np.zeros(shape, np.uint8)), Geometry(64).place((640, 480))
    assert not is_raster(data, placement)
    with pytest.raises(BadImage, match="does not fit an image of 640×480"):
        follow(data, placement)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (npy(np.array([{}], object)), "pickled"),
        (npy(X)[:-1], "truncated"),
        (npy(X).replace(b"(32, 48), }" + b" " * 12, b"(32000000, 48000000), }"), "truncated"),
        (b"\x93NUMPY\1\0junk", "damaged"),
        (file(NOISE[..., 0])[:-99], "truncated"),
        (tiff(NOISE[..., 0])[:-99], "truncated"),
        (tiff(np.stack([CLASSES] * 2), photometric="minisblack"), "several"),
        (b"a caption", "not an image"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_read_exactly_says_why(data, cause):
    for read in (mask_array, lambda data: is_raster(data, TURNED), lambda data: follow(data, TURNED)):
        with pytest.raises(BadImage, match=cause):
            read(data)


def blob():
    image = Image.new("RGB", (300, 240))
    ImageDraw.Draw(image).ellipse((80, 60, 190, 170), "white")
    return np.asarray(image)


def test_masks_are_told_from_pictures():
    rows, columns = np.mgrid[:240, :300]
    instances = (rows // 20 * 15 + columns // 20).astype(np.uint8)
    photo = np.clip(columns * 0.7 + np.random.default_rng(0).normal(20, 4, rows.shape), 0, 255).astype(
        np.uint8
    )
    product = np.where(blob()[..., 0] > 0, photo, 255).astype(np.uint8)
    masks = [file(paletted(CLASSES)), file(CLASSES > 1), file(instances), file(blob(), "WEBP", lossless=True)]
    for data in [*masks, file(instances * np.uint16(300)), tiff(instances.astype("i4"))]:
        assert inspect(data).is_mask and inspect(data).lossless
    for picture in (photo, product, photo[:4, :4], NOISE[..., 0]):
        assert not inspect(file(picture)).is_mask
    for kind in ("JPEG", "WEBP"):
        assert inspect(file(blob(), kind)) == ((300, 240), False, 3, False, False, True)
        assert not inspect(file(photo, kind)).near_mask and not inspect(file(product, kind)).near_mask
    assert inspect(file(NOISE[..., 0])) == ((48, 32), True, 1, True, False, False)


@pytest.mark.parametrize("data", [b"", b"a caption", b"%!PS-Adobe-3.0", b"II*\0junk", npy(X)[:200]])
def test_what_is_no_image_has_no_looks(data):
    assert inspect(data) is None


@settings(max_examples=200)
@given(
    st.sampled_from(["PNG", "TIFF", "GIF", "WEBP", "JPEG", "BMP"]), st.integers(0, 300), st.integers(1, 255)
)
def test_inspect_survives_damage(kind, position, change):
    data = bytearray(file(CLASSES, kind))
    data[position % len(data)] ^= change
    looks = inspect(bytes(data))
    assert looks is None or not (looks.is_mask and looks.near_mask)
