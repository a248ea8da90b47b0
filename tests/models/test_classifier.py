import os
import pickle
from fractions import Fraction

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from skimage import data
from tiny_models import Strongest, as_tensor, export, tinted

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.models.classifier import (
    DEFAULT_MODEL,
    Predictions,
    classifier_spec,
    classifier_specs,
    load_classifier,
)
from qmfdist.models.classifier.preprocessing import ImageNetPreprocessing
from qmfdist.models.classifier.pretrained import load_pretrained

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def resnet():
    return load_classifier(classifier_spec())


@pytest.fixture(scope="module")
def reference():
    return load_pretrained(DEFAULT_MODEL)


def small_resnet():
    config = transformers.ResNetConfig(
        embedding_size=4, hidden_sizes=[8], depths=[1], id2label={0: "cat", 1: "dog"}
    )
    return transformers.ResNetForImageClassification(config)


def tints(count):
    rng = np.random.default_rng(0)
    return [tinted(index % 3, 60, rng) for index in range(count)]


def test_resnet_gives_what_transformers_gives(resnet, reference):
    model, processor = reference
    photos = [data.coffee(), data.chelsea()]
    predictions = resnet.predict(photos)
    with torch.no_grad():
        inputs = processor([Image.fromarray(photo) for photo in photos], return_tensors="pt")
        pooled = model.resnet(**inputs).pooler_output
        expected = model.classifier(pooled).log_softmax(1)
    np.testing.assert_allclose(predictions.log_probabilities, expected, atol=1e-3)
    np.testing.assert_allclose(predictions.embeddings, pooled.flatten(1), atol=1e-3)
    assert resnet.info.class_names[predictions.top1[0]] == "espresso"


def test_an_image_of_the_input_size_is_not_cropped_again(resnet):
    photo = Image.fromarray(data.coffee())  # 600×400
    cropped = photo.resize((384, 256), Image.Resampling.BICUBIC).crop((80, 16, 304, 240))
    whole, already = resnet.predict([np.array(photo), np.array(cropped)]).log_probabilities
    np.testing.assert_allclose(already, whole, atol=1e-3)


def test_the_usual_recipe_is_resnets_own(reference):
    photo = Image.fromarray(data.chelsea())
    expected = reference[1](photo, return_tensors="pt")["pixel_values"][0]
    np.testing.assert_allclose(ImageNetPreprocessing()(photo), expected, atol=1e-5)


def test_a_flat_image_looks_the_same_in_any_shape(resnet):
    shapes = [(224, 224), (1, 1), (3, 50), (1, 5000)]
    scores = resnet.predict([np.full((*shape, 3), (200, 30, 90), np.uint8) for shape in shapes])
    assert np.ptp(scores.log_probabilities, axis=0).max() < 1e-3


def test_bfloat16_is_close_and_is_reported(resnet):
    spec = classifier_spec(precision="bfloat16")
    if not resnet.info.has_bfloat16:
        with pytest.raises(UsageError, match="no bfloat16"):
            load_classifier(spec)
        return
    exact, fast = resnet.predict([data.coffee()]), load_classifier(spec).predict([data.coffee()])
    assert 0 < fast.divergence(exact)[0] < 0.02
    assert load_classifier(spec).info.precision == "bfloat16"


def test_a_process_loads_a_model_once():
    spec = classifier_spec(Strongest())
    assert load_classifier(pickle.loads(pickle.dumps(spec))) is load_classifier(spec)


def test_the_callers_module_is_left_alone():
    model = Strongest().train()
    assert load_classifier(classifier_spec(model)).predict(tints(5)).top1.tolist() == [0, 1, 2, 0, 1]
    assert model.training and not model.head._forward_pre_hooks


@pytest.mark.parametrize("batch", [None, 3])
def test_an_exported_program_runs_at_its_own_batch_size(tmp_path, batch):
    path = export(Strongest(), tmp_path / "model.pt2", batch=batch)
    predictions = load_classifier(classifier_spec(path)).predict(tints(5))
    assert predictions.top1.tolist() == [0, 1, 2, 0, 1]
    assert predictions.embeddings.shape == (5, 3)


def test_a_folder_loads_and_a_changed_one_loads_again(tmp_path, reference):
    small_resnet().save_pretrained(tmp_path)
    first = load_classifier(classifier_spec(tmp_path)).info
    assert first.class_names == ("cat", "dog")
    assert load_classifier(classifier_spec(tmp_path)).info.fingerprint == first.fingerprint
    small_resnet().save_pretrained(tmp_path)
    reference[1].save_pretrained(tmp_path)
    assert load_classifier(classifier_spec(tmp_path)).info.fingerprint != first.fingerprint


def test_a_backbone_with_no_trained_head_is_refused(tmp_path):
    small_resnet().resnet.save_pretrained(tmp_path)
    with pytest.raises(QmfdistError, match="not a trained image classifier"):
        load_classifier(classifier_spec(tmp_path))


def test_pickles_load_only_when_asked_for(tmp_path):
    torch.save(Strongest(), tmp_path / "model.pt")
    model = small_resnet()
    model.config.save_pretrained(tmp_path / "folder")
    torch.save(model.state_dict(), tmp_path / "folder" / "pytorch_model.bin")
    program = torch.export.export(Strongest(), (torch.zeros(1, 3, 32, 32),))
    # Any object that is not a plain tensor. torch 2.4 has no public way to set it.
    program._example_inputs = ((Fraction(1, 2),), {})
    torch.export.save(program, tmp_path / "model.pt2")
    for name in ("model.pt", "folder", "model.pt2"):
        with pytest.raises(QmfdistError, match="--trust-code"):
            load_classifier(classifier_spec(tmp_path / name))
    assert load_classifier(classifier_spec(tmp_path / "model.pt", trust_code=True)).info.classes == 3
    assert load_classifier(classifier_spec(tmp_path / "folder", trust_code=True)).info.classes == 2


def test_wrong_choices_name_their_cause(tmp_path):
    (tmp_path / "junk.pt2").write_bytes(b"junk")
    for model, options, message in [
        (tmp_path / "absent", {}, "absent: there is no such folder"),
        (tmp_path / "junk.pt2", {}, "cannot load the model .*junk.pt2"),
        (Strongest(), {"device": "cuda:99"}, "cannot use the device"),
        (Strongest(), {"precision": "int8"}, "one of float32"),
        (torch.nn.Identity(), {}, "N × classes"),
        (42, {}, "not int"),
    ]:
        with pytest.raises(QmfdistError, match=message):
            load_classifier(classifier_spec(model, **options)).predict(tints(1))


def test_divergence_and_similarity():
    before = Predictions(np.log([[0.5, 0.5], [0.9, 0.1]]), np.array([[0.0, 0], [1, 0]]))
    after = Predictions(np.log([[0.5, 0.5], [0.5, 0.5]]), np.array([[0.0, 0], [1, 1]]))
    assert after.divergence(before) == pytest.approx([0, 0.9 * np.log(1.8) + 0.1 * np.log(0.2)])
    assert after.similarity(before) == pytest.approx([1, 0.5**0.5])


class Wide(torch.nn.Module):
    """Has enough weights to be worth converting."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.hidden, self.head = torch.nn.Linear(3 * 16 * 16, 1400), torch.nn.Linear(1400, 5)

    def forward(self, images):
        return self.head(self.hidden(images[..., ::14, ::14].flatten(1)).relu())


class Branching(Wide):
    """Tracing would keep one branch, and the converter's own examples never take the other."""

    def forward(self, images):
        scores = super().forward(images)
        return -scores if images.mean() > 2 else scores


class Centring(Wide):
    def forward(self, images):
        return super().forward(images - images.mean(0))


def test_resnet_runs_in_onnx_runtime(resnet):
    assert (resnet.info.runtime, resnet.info.notes) == ("onnxruntime", [])
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


@pytest.mark.parametrize(
    ("kind", "runtime"),
    [(Wide, "onnxruntime"), ("program", "onnxruntime"), (Branching, "torch"), (Centring, "torch")],
)
def test_a_model_gives_torchs_outputs_whether_or_not_it_converts(kind, runtime, tmp_path, capfd):
    model = export(Wide(), tmp_path / "wide.pt2", side=224, batch=3) if kind == "program" else kind()
    images = [*tints(4), np.full((40, 30, 3), 255, np.uint8)]
    chosen, plain = (load_classifier(classifier_spec(model, runtime=each)) for each in ("auto", "torch"))
    assert (chosen.info.runtime, plain.info.runtime) == (runtime, "torch")
    assert bool(chosen.info.notes) == (runtime == "torch") and not plain.info.notes
    ours, theirs = chosen.predict(images), plain.predict(images)
    np.testing.assert_allclose(ours.log_probabilities, theirs.log_probabilities, atol=1e-4)
    np.testing.assert_allclose(ours.embeddings, theirs.embeddings, atol=1e-4)
    assert capfd.readouterr() == ("", "")


def backbone(model):
    return load_classifier(classifier_specs(True, model, as_tensor)[0])


class Gated(torch.nn.Module):
    """Its last linear layer is as wide as its output, and is no head."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.features, self.gate = torch.nn.Conv2d(3, 16, 1), torch.nn.Linear(2, 16)

    def forward(self, images):
        features = self.features(images).mean((2, 3))
        return features * self.gate(features[:, :2]).sigmoid()


def test_a_modules_embedding_is_its_heads_input_or_else_its_output(tmp_path):
    batch = torch.stack([as_tensor(image) for image in tints(2)])
    means, gated = batch.mean((2, 3)), Gated()(batch).detach()
    for model, classes, expected in [
        (Strongest(), 3, means),
        (torch.nn.Sequential(Strongest(), torch.nn.Softmax(1)), 3, means),
        (torch.nn.Identity(), 0, means),
        (Gated(), 0, gated),
    ]:
        loaded = backbone(model)
        assert loaded.info.classes == classes
        np.testing.assert_allclose(loaded.predict(tints(2)).embeddings, expected, atol=1e-6)
    for model, width in [(Strongest(), 3), (Gated(), 16)]:
        (spec,) = classifier_specs(True, export(model, tmp_path / "model.pt2"))
        assert load_classifier(spec).predict(tints(2)).embeddings.shape == (2, width)


SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}


@pytest.mark.parametrize(
    ("make", "embedding"),
    [
        (lambda: small_resnet().resnet, "its pooled output"),
        (
            lambda: transformers.ViTModel(transformers.ViTConfig(**SMALL), add_pooling_layer=False),
            "its class token",
        ),
        (lambda: transformers.ViTMAEModel(transformers.ViTMAEConfig(**SMALL)), "its class token"),
        (
            lambda: transformers.CLIPModel(transformers.CLIPConfig(text_config=SMALL, vision_config=SMALL)),
            "its class token",
        ),
    ],
)
def test_any_hugging_face_vision_model_is_a_backbone(make, embedding, tmp_path):
    make().save_pretrained(tmp_path)
    loaded = load_classifier(classifier_specs(False, tmp_path)[0])
    assert (loaded.info.classes, loaded.info.embedding) == (0, embedding)
    first, again, other = loaded.predict([tints(2)[place] for place in (0, 0, 1)]).embeddings
    assert (
        first.shape == (8,)
        and np.allclose(first, again, atol=1e-5)
        and not np.allclose(first, other, atol=1e-5)
    )


def test_a_list_of_models_loses_its_repeats_and_tells_namesakes_apart():
    one = Strongest()
    specs = classifier_specs(False, ["a/b", one, "a/b", one, Strongest()])
    assert [spec.shown_name for spec in specs] == ["a/b", "Strongest", "Strongest (2)"]
    with pytest.raises(UsageError, match="each of the 2 models"):
        classifier_specs(False, ["a/b", one], [as_tensor])


def test_a_model_that_ends_in_a_softmax_gets_no_second_one():
    plain, soft = (
        load_classifier(classifier_spec(model, preprocess=as_tensor)).predict(tints(6))
        for model in (Strongest(), torch.nn.Sequential(Strongest(), torch.nn.Softmax(1)))
    )
    assert plain.confidence.min() > 0.9
    assert np.allclose(soft.log_probabilities, plain.log_probabilities, atol=1e-4)
