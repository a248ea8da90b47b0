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
from qmfdist.codecs import decode

GOLDEN = Path(__file__).parents[1] / "golden" / "qmf-v1"
NAMES = ["full", "grain", "grey", "halved", "noise", "pixel", "segments"]
BUILTIN = resources.files("qmfdist.codecs.qmf").joinpath("model-1.bin").read_bytes()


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
    assert np.array_equal(qmf_reference.decode(data, BUILTIN), pixels)


def test_a_released_file_with_a_fitted_model_needs_that_model():
    (data, pixels), model = golden("fitted"), (GOLDEN / "fitted.model").read_bytes()
    assert np.array_equal(decode(data, model=model), pixels)
    assert np.array_equal(qmf_reference.decode(data, model), pixels)
    for other in (None, BUILTIN):
        with pytest.raises(qmfdist.DecodeError, match="needs the fitted model"):
            decode(data, model=other)


@given(images(largest=50), st.floats(0, 100), st.sampled_from(["halved", "full"]), st.integers(1, 2))
def test_the_plain_decoder_agrees_bit_for_bit(pixels, quality, chroma, effort):
    data = qmfdist.encode(pixels, quality=quality, chroma=chroma, effort=effort)
    assert np.array_equal(qmfdist.decode(data), qmf_reference.decode(data, BUILTIN))


@pytest.mark.parametrize("shape", [(20, 511), (150, 67)])
def test_the_plain_decoder_agrees_past_a_vector_and_past_the_ring_of_lines(shape):
    data = qmfdist.encode(photo(*shape), quality=45, chroma="halved")
    assert np.array_equal(qmfdist.decode(data), qmf_reference.decode(data, BUILTIN))


@pytest.mark.slow
def test_a_processor_with_no_vector_extensions_gives_the_same_pixels():
    script = """
import pathlib, sys, qmfdist
for name in sys.argv[1:]:
    sys.stdout.buffer.write(qmfdist.decode(pathlib.Path(name).read_bytes()))
"""
    result = subprocess.run(
        [sys.executable, "-c", script, *(GOLDEN / f"{name}.qmf" for name in NAMES)],
        env=os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert result.stdout == b"".join(golden(name)[1].tobytes() for name in NAMES)
