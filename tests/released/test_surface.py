"""The released surface, as far as it needs no cluster and no classifier."""

import hashlib
import io
import json
import pickle
import runpy
import tomllib
from operator import attrgetter

import numpy as np
import pytest
from PIL import Image
from released.surface import (
    GOLDEN,
    HERE,
    RELEASES,
    check_run,
    lacking,
    lay_out,
    parameters,
    promised,
    resolve,
    signature,
    syntax,
)
from stores import command, photo

import qmfdist

STORE = GOLDEN / "store-v1-qmf.zarr"
DIGESTS = {"0.1.0": "6b96d4fa0f1422dc"}


def test_no_release_was_edited_or_removed():
    texts = {version: json.dumps(release, sort_keys=True) for version, release in RELEASES.items()}
    assert {
        version: hashlib.sha256(text.encode()).hexdigest()[:16] for version, text in texts.items()
    } == DIGESTS


@promised("exports")
def test_a_module_exports_its_names(name, promise):
    module = resolve(name)
    assert set(promise) <= set(module.__all__)
    assert all(callable(getattr(module, each)) for each in promise)


@promised("bases")
def test_a_class_keeps_its_bases(name, promise):
    assert all(issubclass(resolve(name), resolve(base)) for base in promise)


@promised("signatures")
def test_a_function_takes_what_it_took(name, promise):
    found = signature(resolve(name))
    assert found["positional"][: len(promise["positional"])] == promise["positional"]
    assert set(promise["keywords"]) <= set(found["keywords"])
    assert set(found["required"]) <= set(promise["required"])
    assert not lacking(promise["defaults"], found["defaults"])


@promised("commands")
def test_a_command_takes_what_it_took(name, promise):
    found = syntax(name)
    assert found["arguments"] >= promise["arguments"]
    assert set(found["required"]) <= set(promise["required"])
    for flag, default in lacking(promise["defaults"], found["defaults"]).items():
        # The parser may leave a default to the function behind it. The help must then still name it.
        (option,) = (each for each in parameters(name) if flag in each.opts)
        assert option.default is None and str(default) in option.help and "default" in option.help, flag
    # A flag may become repeatable.
    for flag, form in promise["flags"].items():
        assert found["flags"].get(flag) in (form, "values" if form == "value" else form), flag


@promised("local_runs")
def test_a_command_gives_what_it_gave(name, promise, tmp_path, monkeypatch, capsys):
    lay_out(tmp_path)
    monkeypatch.chdir(tmp_path)
    check_run(capsys, promise)


@promised("codecs")
def test_a_codec_keeps_its_options_and_defaults(name, promise):
    pixels = photo(0)
    stated = qmfdist.encode(pixels, name, quality=promise["quality"], **promise["defaults"])
    assert stated == qmfdist.encode(pixels, name)
    for option, values in promise["values"].items():
        for value in values:
            assert qmfdist.decode(qmfdist.encode(pixels, name, **{option: value})).shape == pixels.shape


@promised("attributes")
def test_an_object_keeps_its_attributes(name, promise):
    makers = {
        "qmfdist": lambda: qmfdist,
        "Dataset": lambda: qmfdist.open(STORE),
        "Sample": lambda: qmfdist.open(STORE)[0],
        "Skip": lambda: qmfdist.open(GOLDEN / "store-v1-jpeg.zarr").skipped()[0],
        "ImageDataset": lambda: resolve("qmfdist.torch:ImageDataset")(root=STORE),
    }
    made = makers[name]()
    for attribute in promise:
        owner, _, last = attribute.rpartition(".")
        assert hasattr(attrgetter(owner)(made) if owner else made, last), attribute


@promised("states")
def test_a_saved_state_still_loads(name, promise):
    import torch

    from qmfdist.torch import RestorationFilter, StreamingDataset

    if name == "RestorationFilter":  # a checkpoint loads strictly, so no key may be added either
        module = RestorationFilter(50)
        module.load_state_dict({key: torch.zeros(shape) for key, shape in promise.items()})
        assert not any(weights.any() for weights in module.state_dict().values())
    else:
        dataset = StreamingDataset(STORE, transform=lambda image: hashlib.sha256(image.tobytes()).hexdigest())
        assert set(promise["state"]) <= set(dataset.state_dict())
        dataset.load_state_dict(promise["state"])
        assert [list(pair) for pair in dataset] == promise["rest"]


def test_a_dataset_reads_as_documented():
    ds = pickle.loads(pickle.dumps(qmfdist.open(STORE)))
    sample = ds[1]
    assert sample.name in ds and ds[sample.name].encoded == ds.encoded(1) and ds.index(sample.name) == 1
    assert ds.column("label").tolist() == ds.labels.tolist() == [each.label for each in ds]
    assert [ds.column(name)[1] for name in ("height", "width", "bytes")] == [
        *sample.image.shape[:2],
        len(sample.encoded),
    ]
    out = np.empty((1, *sample.image.shape), np.uint8)
    ds.decode_batch([1], out, 1)
    assert np.array_equal(out[0], sample.image)


def test_a_model_is_taken_as_bytes():
    model = qmfdist.open(GOLDEN / "store-v1-fitted.zarr").model
    data = qmfdist.encode(photo(0), model=model)
    assert qmfdist.decode(data, model=model).shape == photo(0).shape
    with pytest.raises(qmfdist.DecodeError):
        qmfdist.decode(data)


@pytest.mark.parametrize("keywords", [{"quality": 50, "effort": 2}, {"bpp": 2}], ids=str)
def test_pillow_saves_and_opens_qmf(keywords, tmp_path):
    Image.fromarray(photo(0)).save(tmp_path / "a.qmf", **keywords)
    data = (tmp_path / "a.qmf").read_bytes()
    assert data == qmfdist.encode(photo(0), **keywords)
    assert np.array_equal(Image.open(io.BytesIO(data)), qmfdist.decode(data))


def test_the_command_is_installed_and_states_its_version(capsys):
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    assert callable(resolve(project["scripts"]["qmfdist"]))
    assert {"torch", "bench"} <= set(project["optional-dependencies"])
    assert command(capsys, "--version")[:2] == (0, f"qmfdist {qmfdist.__version__}\n")


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_precompile_serves_each_way_that_deploy_files_name_it():
    from qmfdist.jobs.precompile import dask_setup, precompile

    assert precompile() is None  # slurm.py
    assert dask_setup(object()) is None  # dask worker --preload qmfdist.jobs.precompile
    assert runpy.run_module("qmfdist.jobs.precompile", run_name="__main__")["__name__"] == "__main__"
