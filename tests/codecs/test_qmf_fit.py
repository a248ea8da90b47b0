"""Fitting a model to a dataset, and building one from nothing."""

import json

import numpy as np
import pytest
import skimage.data
from pictures import page, photo
from PIL import Image

import qmfdist
from qmfdist.codecs import decode
from qmfdist.codecs.error import psnr
from qmfdist.codecs.qmf import Qmf, waves
from qmfdist.codecs.qmf.decoder import decode_with
from qmfdist.codecs.qmf.factors import Factors
from qmfdist.codecs.qmf.fit import fit_model
from qmfdist.codecs.qmf.model import load
from qmfdist_cli.main import main


def fit(fitting, held_out, **options):
    return fit_model(lambda term, held: sum(map(term, held_out if held else fitting)), 50, Qmf(**options))


def psnr_at(pixels, bpp, model, **options):
    return psnr(pixels, decode(qmfdist.encode(pixels, bpp=bpp, model=model, **options), model=model))


@pytest.mark.parametrize("options", [{}, {"goal": "psnr"}, {"version": 1}], ids=str)
def test_a_model_fitted_to_text_wins_on_other_text(options):
    fitted = fit([page(seed) for seed in range(6)], [page(6), page(7)], **options)
    assert "V" in fitted.kept and fitted.gains["V"] > 0.03
    assert psnr_at(page(8), 1.5, fitted.model, **options) > psnr_at(page(8), 1.5, None, **options) + 0.5


def test_parts_that_lose_on_the_held_out_images_are_dropped():
    fitted = fit([page(seed) for seed in range(3)], [photo(224, 224)])
    assert fitted.model is None and fitted.kept == ()
    assert fitted.gains["tables"] < 0 and fitted.gains["V"] < 0


@pytest.mark.parametrize("pixels", [photo(1, 1), photo(3, 40), np.zeros((32, 32, 3), np.uint8)])
def test_images_with_nothing_to_learn_from_do_no_harm(pixels):
    model = fit([pixels], [pixels]).model
    assert psnr_at(photo(224, 224), 1, model) > psnr_at(photo(224, 224), 1, None) - 1


def test_descent_on_the_sums_finds_the_v_that_made_an_image():
    image = Factors(load(), photo(224, 224)[..., [1, 1, 1]], 60)
    image.header = image.header._replace(smoothing=0, sharpening=0)
    truth = waves.lapped(0.7)
    data = image.encode(1)
    made = decode_with(load().replace(wave=truth), data)
    step = waves.descend(load()["wave"], waves.sums(made, image)) - load()["wave"][:8]
    error = np.abs(waves.whole(load()["wave"][:8] + step) - truth)[:, :4].mean()
    assert error < np.abs(load()["wave"] - truth)[:, :4].mean() / 2


@pytest.mark.slow
def test_train_model_builds_one_nearly_as_good_as_the_built_in(tmp_path, capsys):
    for name in ("chelsea", "coffee", "rocket", "immunohistochemistry"):
        Image.fromarray(getattr(skimage.data, name)()).save(tmp_path / f"{name}.jpg", quality=95)
    with pytest.raises(SystemExit) as stop:
        main(["train-model", str(tmp_path), str(tmp_path / "model.bin"), "--json"])
    assert not stop.value.code and json.loads(capsys.readouterr().out)["images"] == 4
    model = (tmp_path / "model.bin").read_bytes()
    assert psnr_at(photo(224, 224), 0.7, model) > psnr_at(photo(224, 224), 0.7, None) - 0.7
