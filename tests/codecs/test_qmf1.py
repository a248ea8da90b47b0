"""Version 1 of `qmf`: its fast decoder against the specification, and against released files."""

import hashlib
import os
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
import qmf1_reference
from hypothesis import given
from hypothesis import strategies as st
from pictures import images, photo
from PIL import Image

import qmfdist
from qmfdist.codecs import decode
from qmfdist.codecs.error import psnr
from qmfdist.codecs.qmf.header import version_of

GOLDEN = Path(__file__).parents[1] / "golden" / "qmf-v1"
NAMES = ["full", "grain", "grey", "halved", "noise", "pixel", "segments"]
BUILTIN = resources.files("qmfdist.codecs.qmf1").joinpath("model-1.bin").read_bytes()


def golden(name):
    return (GOLDEN / f"{name}.qmf").read_bytes(), np.asarray(Image.open(GOLDEN / f"{name}.png"))


def test_the_released_model_has_not_changed():
    assert (
        hashlib.sha256(BUILTIN).hexdigest()
        == "58a6185065a03a538809009a462fd78fe1bf870d38902aa7ff8c27a57fc1b122"
    )


@pytest.mark.parametrize("name", NAMES)
def test_released_files_give_the_same_pixels_in_both_decoders(name):
    data, pixels = golden(name)
    assert np.array_equal(qmfdist.decode(data), pixels)
    assert np.array_equal(qmf1_reference.decode(data, BUILTIN), pixels)


def test_a_released_file_with_a_fitted_model_needs_that_model():
    (data, pixels), model = golden("fitted"), (GOLDEN / "fitted.model").read_bytes()
    assert np.array_equal(decode(data, model=model), pixels)
    assert np.array_equal(qmf1_reference.decode(data, model), pixels)
    for other in (None, BUILTIN):
        with pytest.raises(qmfdist.DecodeError, match="needs the fitted model"):
            decode(data, model=other)


@given(images(largest=50), st.floats(0, 100), st.sampled_from(["halved", "full"]), st.integers(1, 2))
def test_the_plain_decoder_agrees_bit_for_bit(pixels, quality, chroma, effort):
    data = qmfdist.encode(pixels, quality=quality, chroma=chroma, effort=effort, version=1)
    assert np.array_equal(qmfdist.decode(data), qmf1_reference.decode(data, BUILTIN))


@pytest.mark.parametrize("shape", [(20, 511), (150, 67)])
def test_the_plain_decoder_agrees_past_a_vector_and_past_the_ring_of_lines(shape):
    data = qmfdist.encode(photo(*shape), quality=45, chroma="halved", version=1)
    assert np.array_equal(qmfdist.decode(data), qmf1_reference.decode(data, BUILTIN))


def test_a_fitted_model_of_version_1_makes_a_bitstream_of_version_1():
    model = (GOLDEN / "fitted.model").read_bytes()
    data = qmfdist.encode(photo(), model=model)
    assert version_of(data) == 1 and psnr(photo(), decode(data, model=model)) > 30
    with pytest.raises(qmfdist.UsageError, match="not one for version 2"):
        qmfdist.encode(photo(), model=model, version=2)


@pytest.mark.slow
def test_the_jobs_check_tells_apart_processors_that_write_other_bytes():
    script = """
import hashlib, qmfdist
from pictures import photo
from qmfdist.codecs.rate import Rate
from qmfdist.jobs.compress.encoder import Encoder

made = b"".join(qmfdist.encode(photo(512, 512), quality=quality, version=1) for quality in range(50, 90, 4))
print(hashlib.sha256(made).hexdigest(), Encoder("qmf", {"version": 1}, Rate(64, 0)).fingerprint())
"""
    (bytes_here, check_here), (bytes_there, check_there) = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | changes, cwd=GOLDEN.parents[1]
        ).split()
        for changes in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""})
    )
    assert (check_here == check_there) == (bytes_here == bytes_there)
