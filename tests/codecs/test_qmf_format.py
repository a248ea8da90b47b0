"""The `qmf` bitstream: the fast decoder against the specification, and against released files."""

import hashlib
import os
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import qmf_reference
from hypothesis import given
from hypothesis import strategies as st
from pictures import images, photo
from PIL import Image

import qmfdist
from qmfdist.codecs.qmf.layout import HERE, TRACKS
from qmfdist.codecs.qmf.model import load

GOLDEN = Path(__file__).parents[1] / "golden" / "qmf-v2"
NAMES = ["full", "grey", "halved", "noise", "pixel", "psnr", "tiles"]
BUILTIN = resources.files("qmfdist.codecs.qmf").joinpath("model-2.bin").read_bytes()


def golden(name):
    return (GOLDEN / f"{name}.qmf").read_bytes(), np.asarray(Image.open(GOLDEN / f"{name}.png"))


def test_the_released_model_has_not_changed():
    assert (
        hashlib.sha256(BUILTIN).hexdigest()
        == "6eb1e7b54393cb120e55e166649d7f29d987656b6b6038e2447432725036450a"
    )


@pytest.mark.parametrize("name", NAMES)
def test_released_files_give_the_same_pixels_in_both_decoders(name):
    data, pixels = golden(name)
    assert np.array_equal(qmfdist.decode(data), pixels)
    assert np.array_equal(qmf_reference.decode(data, BUILTIN), pixels)


@pytest.mark.parametrize("reduce", [2, 4])
@pytest.mark.parametrize("name", ["full", "halved"])
def test_released_files_give_the_same_pixels_at_reduced_sizes(name, reduce):
    data, pixels = golden(name)[0], np.asarray(Image.open(GOLDEN / f"{name}-by-{reduce}.png"))
    assert np.array_equal(qmfdist.decode(data, reduce=reduce), pixels)
    assert np.array_equal(qmf_reference.decode(data, BUILTIN, reduce=reduce), pixels)


@pytest.mark.parametrize("region", [(520, 520, 530, 524), (519, 500, 530, 524)])
def test_the_tiles_that_the_page_names_are_enough_for_a_region(region):
    (data, pixels), (left, top, right, bottom) = golden("tiles"), region
    assert np.array_equal(qmf_reference.decode(data, BUILTIN, region), pixels[top:bottom, left:right])


def test_a_released_file_with_a_fitted_model_needs_that_model():
    (data, pixels), model = golden("fitted"), (GOLDEN / "fitted.model").read_bytes()
    assert np.array_equal(qmfdist.decode(data, model=model), pixels)
    assert np.array_equal(qmf_reference.decode(data, model), pixels)
    for other in (None, BUILTIN):
        with pytest.raises(qmfdist.DecodeError, match="needs the fitted model"):
            qmfdist.decode(data, model=other)
    with pytest.raises(qmfdist.DecodeError, match="not a model for version 2"):
        qmfdist.decode(data, model=(GOLDEN.with_name("qmf-v1") / "fitted.model").read_bytes())


@given(
    images(largest=50),
    st.floats(0, 100),
    st.sampled_from(["halved", "full"]),
    st.sampled_from(["models", "psnr"]),
    st.sampled_from([1, 1, 2, 4]),
)
def test_the_plain_decoder_agrees_bit_for_bit(pixels, quality, chroma, goal, reduce):
    data = qmfdist.encode(pixels, quality=quality, chroma=chroma, goal=goal, effort=min(reduce, 2))
    assert np.array_equal(
        qmfdist.decode(data, reduce=reduce), qmf_reference.decode(data, BUILTIN, None, reduce)
    )


@pytest.mark.parametrize("shape", [(20, 511), (150, 67)])
def test_the_plain_decoder_agrees_past_a_vector_and_past_the_ring_of_lines(shape):
    data = qmfdist.encode(photo(*shape), quality=45, chroma="halved")
    assert np.array_equal(qmfdist.decode(data), qmf_reference.decode(data, BUILTIN))


@pytest.mark.parametrize("term", [(HERE, 9, 0), (HERE, TRACKS, 0), (3, 0, 2), (-1, 0, 0)])
def test_a_model_whose_recipe_looks_ahead_or_outside_is_refused(term):
    terms = load()["terms"].copy()
    terms[0, 7, 0] = term
    with pytest.raises(qmfdist.DecodeError, match="weighs what the decoder does not have"):
        load().replace(terms=terms)


DIGESTS = """
import hashlib, pathlib, sys, qmfdist
from pictures import page, photo

for path in sorted(pathlib.Path(sys.argv[1]).glob("*/[!f]*.qmf")):
    for reduce in (1, 2, 4):
        print(path.name, hashlib.sha256(qmfdist.decode(path.read_bytes(), reduce=reduce)).hexdigest())
pictures = photo(512, 512), photo(224, 301), photo(97, 64)[..., 1], page(0), photo(1, 1)
for pixels in pictures:
    for quality in range(0, 101, 7):
        for options in ({}, {"goal": "psnr"}, {"effort": 4 if pixels.size < 1e5 else 2}):
            data = qmfdist.encode(pixels, quality=quality, **options)
            print(quality, options, hashlib.sha256(data).hexdigest())
"""


@pytest.mark.slow
def test_a_processor_with_no_vector_extensions_gives_the_same_bytes_and_pixels():
    """It has no fused multiply-add either. numpy and its BLAS are held to their oldest kernels too."""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Nehalem"}
    plain["NPY_DISABLE_CPU_FEATURES"] = " ".join(np._core._multiarray_umath.__cpu_dispatch__)
    here, there = (
        subprocess.run(
            [sys.executable, "-c", DIGESTS, GOLDEN.parent],
            env=os.environ | changes,
            cwd=GOLDEN.parents[1],
            stdout=subprocess.PIPE,
            check=True,
        ).stdout.splitlines()
        for changes in ({}, plain)
    )
    assert len(here) > 250 and here == there
