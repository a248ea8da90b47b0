"""The encoder's guide against its twin in torch, and against the models that taught it."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from qmfdist.codecs.qmf import guide
from qmfdist.models.guide import training
from qmfdist.models.guide.teachers import Teachers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def taught():
    """Photos that the guide was not fitted on, and the teachers' maps of them."""
    whole = skimage.data.chelsea(), skimage.data.coffee(), skimage.data.astronaut(), skimage.data.rocket()
    photos = [np.array(Image.fromarray(photo).resize((224, 224))) for photo in whole]
    torch.manual_seed(0)
    return training.examples(photos, list(map(Teachers().maps, photos)), 8)


def test_the_shipped_guide_predicts_the_teachers_better_than_a_flat_map(taught):
    features, targets = taught
    octaves = torch.tensor(np.array([guide.sensitivity(guide.weights(), each) for each in features.numpy()]))
    assert training.divergence(octaves, *taught) < 0.9 * training.divergence(0 * targets, *taught)


def test_training_lowers_the_loss_and_the_kernel_runs_what_was_trained(taught):
    features, targets = taught
    network = training.train(features, targets, 40)
    octaves = network(features)
    assert training.divergence(octaves, *taught) < 0.9 * training.divergence(0 * targets, *taught)
    assert np.allclose(guide.sensitivity(network.record(), features[0].numpy()), octaves[0], atol=1e-4)
