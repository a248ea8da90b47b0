"""Images of over 8 bits: their pixels under a range, and the range that a dataset is given."""

import io
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from archives import saved
from PIL import Image

from qmfdist import UsageError
from qmfdist.sources import Geometry, load, load_image
from qmfdist.sources.pixels.masks import mask_array
from qmfdist.sources.pixels.ranges import choose_range, extent
from qmfdist.sources.pixels.writing import written

Y, X = np.mgrid[:32, :48]
PIXELS = np.stack([5 * X, 7 * Y, 200 - 2 * X - 3 * Y], -1).astype(np.uint8)
RAMP = np.linspace(0, 1, 64 * 64).reshape(64, 64)


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


def png(values):
    values = values.astype(np.uint16)
    return (
        saved(Image.fromarray(values), "PNG") if values.ndim == 2 else written(values, Image.Image(), 10**6)
    )


def chosen(*files):
    return choose_range([found for file in files if (found := extent(file, 10**8))])


def with_values(values, dtype, at=None):
    values = values.astype(dtype)
    for index, value in (at or {}).items():
        values[index] = value
    return tiff(values)


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("layout", ["grey", "contig", "separate"])
@pytest.mark.parametrize(
    ("dtype", "low", "step"),
    [
        ("i1", -128, 1),
        ("u2", 7000, 2),
        ("i2", -1024, 16),
        ("i4", -(2**30), 1),
        ("u4", 2**31, 1000),
        ("f2", 0, 0.25),
        ("f4", -1, 1 / 128),
        ("f8", 1e9, 1e-3),
    ],
)
def test_every_sample_type_of_tiff_follows_the_range(dtype, low, step, layout, byteorder):
    levels = PIXELS[..., 0] if layout == "grey" else PIXELS
    values = (low + levels.astype(float) * step).astype(dtype)
    options = {} if layout == "grey" else {"photometric": "rgb", "planarconfig": layout}
    stored = np.moveaxis(values, 2, 0) if layout == "separate" else values
    data = tiff(stored, byteorder=byteorder, compression="zlib", **options)
    loaded = load(data, Geometry(range=(low, low + 255 * step)))
    assert (loaded.pixels == np.atleast_3d(levels)).all()
    assert loaded.remarks == {"deep"} and not loaded.plain
    assert mask_array(data).dtype == dtype and np.array_equal(mask_array(data), values)


def test_float_colour_needs_no_range_and_is_turned():
    data = tiff(PIXELS / np.float32(255), photometric="rgb", extratags=[(274, "H", 1, 6, True)])
    loaded = load(data)
    assert np.array_equal(loaded.pixels, np.rot90(PIXELS, -1))
    assert (loaded.placement.source_size, loaded.placement.orientation) == ((48, 32), 6)


def test_many_bands_give_the_first_three():
    bands = np.dstack([PIXELS] * 3).astype(np.uint16) * 16
    data = tiff(bands, photometric="minisblack", planarconfig="contig")
    assert np.array_equal(load_image(data, Geometry(range=(0, 4080))), PIXELS)
    planes = tiff(np.moveaxis(bands, 2, 0), photometric="minisblack", planarconfig="separate")
    assert np.array_equal(load_image(planes, Geometry(range=(0, 4080))), PIXELS)
    assert np.array_equal(load_image(planes), load_image(tiff(bands[..., 0])))


@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_twelve_bits_in_a_sixteen_bit_png(bands):
    colours = PIXELS[..., :1] if bands < 3 else PIXELS
    alpha = [np.where(X < 4, 0, 65535)] if bands % 2 == 0 else []
    values = np.squeeze(np.dstack([colours.astype(int) * 16, *alpha]))
    expected = np.where((X < 4)[..., None], 255, colours) if alpha else colours
    assert (load_image(png(values), Geometry(range=(0, 4080))) == expected).all()
    assert (load_image(png(values), Geometry(range=(0, 4080), alpha="drop")) == colours).all()


@pytest.mark.parametrize(("magic", "levels"), [(b"P5", PIXELS[..., :1]), (b"P6", PIXELS)])
def test_a_range_is_in_a_netpbm_files_own_units(magic, levels):
    data = magic + b" 48 32 4095\n" + (levels.astype(int) * 16).astype(">u2").tobytes()
    assert (load_image(data, Geometry(range=(0, 4080))) == levels).all()


def test_clipping_is_remarked_but_no_data_is_not():
    values = np.array([[np.nan, np.inf, -9999, 10, 15, 20]], np.float32)
    data = tiff(values, extratags=[(42113, "s", 0, "-9999", True)])
    loaded = load(data, Geometry(range=(10, 20)))
    assert loaded.pixels[0, :, 0].tolist() == [0, 0, 0, 0, 128, 255] and loaded.remarks == {"deep"}
    for narrower in ((11, 20), (10, 19)):
        assert load(data, Geometry(range=narrower)).remarks == {"deep", "clipped"}


def test_without_a_range_each_image_has_its_own_scale():
    for top, white in ((0.9, 1), (1.1, 255), (300, 65535), (1e6, 1e6)):
        assert load_image(tiff((RAMP * top).astype("f4"))).max() == round(255 * top / white)
    signed = np.array([[-500, 0, 257 * 100]], np.int16)
    assert load_image(tiff(signed))[0, :, 0].tolist() == [0, 0, 100]


def test_a_dataset_that_fills_its_type_keeps_the_pixels_that_it_has_alone():
    noise = np.random.default_rng(0).random((40, 50, 3))
    integers = [png(noise * 65535), png(noise[..., 0] * 60000), tiff((noise * 65535).astype("u2"))]
    floats = [tiff(noise[..., 0].astype("f4")), tiff(noise[..., 1].astype("f4") * 0.7)]
    for files, expected in ((integers, (0, 65535)), (floats, (0, 1)), (integers + floats, None)):
        assert chosen(*files) == expected
        for file in files:
            assert np.array_equal(load_image(file, Geometry(range=expected)), load_image(file))


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ([png(300 + RAMP * 3200)], (0, 4095)),
        ([png(RAMP * 1000)], (0, 1023)),
        ([png(RAMP * 255)], (0, 255)),
        ([png(7000 + RAMP * 300), png(7100 + RAMP * 400)], (7000, 7500)),
        ([png(np.dstack([RAMP * 100, RAMP * 100, RAMP * 4000]))], (0, 4095)),
        ([with_values(RAMP * 0.9, "f4"), with_values(RAMP * 1.1, "f4")], (0, 1.1)),
        ([with_values(RAMP * 1.004 - 0.002, "f4")], (0, 1)),
        ([with_values(RAMP * 1.8 - 0.9, "f4")], (-1, 1)),
        ([with_values(RAMP * 3e-7, "f8")], (0, 3e-7)),
        ([with_values(RAMP * 4095 - 1024, "i2")], (-1100, 3100)),
        ([with_values(RAMP * 4000, "u2", at={(3, 3): 65535, (9, 9): 30000})], (0, 4095)),
        ([with_values(RAMP, "f4", at={(3, 3): 1e6, 5: np.nan, 6: np.inf, 7: -3.4e38})], (0, 1)),
        ([with_values(RAMP * 2500, "i2", at={5: -9999, 6: -32768})], (0, 4095)),
        ([with_values(7000 + RAMP * 500, "u2", at={5: 0, 6: 65535})], (7000, 7500)),
        ([png(RAMP * 4000)] * 30 + [png(RAMP * 65535)], (0, 4095)),
        ([png(np.where(RAMP > 0.999, 4000, 0))], (0, 4095)),
        ([png(RAMP * 0)], (0, 255)),
        ([with_values(RAMP * 0 - 5, "i2")], (-5, 0)),
        ([with_values(RAMP * np.nan, "f4")], None),
        ([saved(Image.fromarray(PIXELS), kind) for kind in ("PNG", "TIFF", "JPEG", "PPM")], None),
    ],
    ids=lambda value: "files" if isinstance(value, list) else str(value),
)
def test_the_chosen_range(files, expected):
    assert chosen(*files) == chosen(*reversed(files)) == expected


def test_a_few_bright_spots_are_no_hot_pixels():
    values = np.random.default_rng(0).integers(100, 130, (200, 200))
    values[0, :40] = np.geomspace(130, 4000, 40)
    assert chosen(png(values)) == (0, 4095)


def test_lzw_without_the_extra(tmp_path):
    """Pillow reads the usual types exactly. For the rest, the message names the extra."""
    pytest.importorskip("imagecodecs")
    arrays = {
        "grey": RAMP.astype("f4"),
        "signed": (RAMP * 999 - 500).astype("i2"),
        "rgb": PIXELS * np.uint16(9),
    }
    for name, values in (arrays | {"float": PIXELS.astype("f4")}).items():
        for order in "<>":
            options = {"photometric": "rgb"} if values.ndim == 3 else {}
            data = tiff(values, compression="lzw", byteorder=order, extratags=[(274, "H", 1, 6)], **options)
            (tmp_path / f"{name}{ord(order)}.tif").write_bytes(data)
    program = """
import pathlib, sys
sys.modules["imagecodecs"] = None
import numpy
from qmfdist.sources import BadImage
from qmfdist.sources.pixels.masks import mask_array
for path in pathlib.Path(sys.argv[1]).glob("*.tif"):
    try:
        numpy.save(path.with_suffix(".npy"), mask_array(path.read_bytes()))
    except BadImage as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert printed.count("TIFF of float32 with LZW compression, which needs the extra `formats`") == 2
    for name, values in arrays.items():
        for order in "<>":
            assert np.array_equal(np.load(tmp_path / f"{name}{ord(order)}.npy"), values)


@pytest.mark.parametrize(
    "settings",
    [{"range": value} for value in ((1, 1), (2, 1), (0,), "0,1", (0, np.nan), (0, np.inf), (0, "1"), 5)]
    + [{"alpha": "black"}, {"max_pixels": 0}, {"max_pixels": 2.5}],
    ids=str,
)
def test_wrong_settings_name_their_flag(settings):
    with pytest.raises(UsageError, match="--" + next(iter(settings)).replace("_", "-")):
        Geometry(**settings)


def test_a_record_holds_only_what_is_not_the_default():
    assert Geometry(8).to_json() == {"resize": 8, "crop": None, "max_side": None}
    geometry = Geometry(8, 4, 16, True, [np.float32(-0.5), 4095.0], "drop", 99)
    assert str(geometry.to_json()["range"]) == "[-0.5, 4095]"
    assert Geometry.from_json(geometry.to_json()) == geometry
    assert geometry.unscaled() == Geometry(ignore_exif=True, range=(-0.5, 4095), alpha="drop", max_pixels=99)
