import json
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data
from tiny_models import as_tensor

import qmfdist
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier import classifier_spec, load_classifier
from qmfdist.models.restoration import SHIPPED, load_restorer, network
from qmfdist.models.restoration.loss import FeatureLoss
from qmfdist.models.restoration.module import RestorationFilter
from qmfdist_cli.main import main

pytestmark = pytest.mark.slow


def noise(height, width):
    return np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)


def photos():
    """Photos that no filter was trained on."""
    whole = data.chelsea(), data.coffee(), data.astronaut(), data.rocket()
    return [np.array(Image.fromarray(photo).resize((224, 224), Image.Resampling.BICUBIC)) for photo in whole]


@pytest.mark.parametrize("codec", SHIPPED)
def test_the_shipped_filter_brings_resnet_nearer_to_the_originals(codec):
    restorer, classifier, originals = load_restorer(codec), load_classifier(classifier_spec()), photos()
    quality = round(sum(restorer.weights.qualities) / 2)
    encoded = [qmfdist.encode(photo, codec=codec, quality=quality) for photo in originals]
    wanted = classifier.predict(originals)
    plain = classifier.predict(map(qmfdist.decode, encoded))
    restored = classifier.predict(restorer(qmfdist.decode(each), each, quality) for each in encoded)
    assert (1 - restored.similarity(wanted)).mean() < 0.9 * (1 - plain.similarity(wanted)).mean()


def test_each_version_of_qmf_has_its_own_filter():
    for version in (1, 2):
        encoded = qmfdist.encode(photos()[0], quality=40, version=version)
        pixels = qmfdist.decode(encoded)
        restored = as_tensor(load_restorer()(pixels, encoded))
        own, other = (
            RestorationFilter(40, version=each)(as_tensor(pixels)) for each in (version, 3 - version)
        )
        assert (restored - own).abs().max() < 1 / 255 < (restored - other).abs().mean()


def test_the_best_quality_is_left_alone():
    encoded = qmfdist.encode(photos()[0], quality=100)
    pixels = qmfdist.decode(encoded)
    assert np.array_equal(load_restorer()(pixels, encoded), pixels)
    assert torch.equal(RestorationFilter(100)(as_tensor(pixels)), as_tensor(pixels))


@given(st.integers(1, 70), st.integers(1, 70))
def test_tiles_give_the_pixels_of_one_pass_at_any_size(height, width):
    layer, pixels = RestorationFilter(30), noise(height, width)
    whole = layer(as_tensor(pixels))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "TILE", 24)
        torch.testing.assert_close(layer(as_tensor(pixels)), whole, atol=1e-4, rtol=0)
        tiled = layer.network.restore(pixels, 30)
    assert np.abs(tiled - 255 * whole.permute(1, 2, 0).numpy()).max() < 0.51


def test_the_module_stands_in_front_of_a_model():
    images = torch.stack([as_tensor(noise(16, 20))] * 2).requires_grad_()
    layer = RestorationFilter(20)
    torch.nn.Sequential(layer, torch.nn.Conv2d(3, 1, 1))(images).sum().backward()
    assert images.grad.any() and not any(weight.requires_grad for weight in layer.parameters())
    mixed = layer(images, torch.tensor([20.0, 50.0]))
    torch.testing.assert_close(mixed[0], layer(images[0]))
    torch.testing.assert_close(mixed[1], RestorationFilter(50)(images[1]))
    assert not torch.equal(mixed[0], mixed[1])
    with pytest.raises(UsageError, match="uint8"):
        layer(torch.zeros(3, 4, 4, dtype=torch.uint8))
    with pytest.raises(UsageError, match="from 0 to 100"):
        RestorationFilter(101)


def test_training_lowers_the_loss(tmp_path, capsys):
    for index, photo in enumerate(photos()[:3]):
        Image.fromarray(photo).save(tmp_path / f"{index}.png")
    file = tmp_path / "jpeg.safetensors"
    with pytest.raises(SystemExit) as stop:
        main(
            ["train-restore", str(tmp_path), str(file), "--codec=jpeg", "--steps=80", "--pairs=24", "--json"]
        )
    assert stop.value.code == 0
    assert json.loads(capsys.readouterr().out)["pairs"] == 24

    original = photos()[0]
    encoded = qmfdist.encode(original, codec="jpeg", quality=10)
    restorer = pickle.loads(pickle.dumps(load_restorer("jpeg", file)))
    plain = qmfdist.decode(encoded)
    loss = FeatureLoss(torch.device("cpu"), torch.float32)
    before, after = (
        loss(as_tensor(pixels)[None], as_tensor(original)[None], torch.zeros(1))
        for pixels in (plain, restorer(plain, encoded, 10))
    )
    assert after < 0.98 * before
    with pytest.raises(UsageError, match="trained for jpeg, and the images are qmf"):
        load_restorer("qmf", file)


def test_a_file_that_is_no_filter_is_named(tmp_path):
    torch.save({"a": torch.zeros(1)}, tmp_path / "pickle.pt")
    with pytest.raises(QmfdistError, match=r"pickle\.pt is not a filter"):
        load_restorer(weights=tmp_path / "pickle.pt")
    with pytest.raises(QmfdistError, match=r"cannot read the filter .*absent"):
        load_restorer(weights=tmp_path / "absent")
