import os
from pathlib import PurePosixPath

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from stores import command, contents, make_store, photo, write_photos

import qmfdist
from qmfdist.jobs.extract.images import file_name

pytestmark = pytest.mark.slow

pieces = st.sampled_from(["a", ".png", ".jpg", "/", "..", ".", "~0", "~1", "\0", "é" * 150, "\udcff"])


@given(st.lists(st.lists(pieces, max_size=5).map("".join), unique=True, min_size=10, max_size=60))
def test_names_stay_inside_and_apart(names):
    paths = [PurePosixPath(file_name(name, index, names.__contains__)) for index, name in enumerate(names)]
    assert len(set(paths)) == len(names)
    for path in paths:
        assert not path.is_absolute() and ".." not in path.parts and "\0" not in str(path)
        assert all(len(os.fsencode(part)) <= 255 for part in path.parts)


def test_extract_loses_nothing(tmp_path, capsys):
    src, store, out = tmp_path / "in", tmp_path / "store", tmp_path / "out"
    names = {"x/a.jpg": "x/a.jpg~0.png", "x/a.jpg.png": "x/a.jpg.png", "x/a.png": "x/a.png"}
    names[os.fsdecode(b"x/b\xff [1].jpg")] = os.fsdecode(b"x/b\xff [1].jpg.png")
    (src / "x").mkdir(parents=True)
    for seed, name in enumerate(names):
        Image.fromarray(photo(seed)).save(src / name)
    make_store(src, store)
    for _ in range(2):
        assert command(capsys, "extract", store, out, "--json")[1]["images"] == 4
    assert set(contents(out)) == set(names.values())
    for sample in qmfdist.open(store):
        assert np.array_equal(Image.open(out / names[sample.name]), sample.image)

    originals = contents(src)
    code, _, err = command(capsys, "extract", store, src)
    assert code == 1 and "--overwrite" in err and originals.items() <= contents(src).items()

    code, _, err = command(capsys, "extract", store, store / "zarr.json")
    assert code == 2 and "is a file" in err

    (tmp_path / "linked").mkdir()
    (tmp_path / "linked/x").symlink_to(src / "x")
    code, _, err = command(capsys, "extract", store, tmp_path / "linked", "--overwrite")
    assert code == 1 and "symbolic link" in err and originals.items() <= contents(src).items()


def test_extract_restores_on_request(tmp_path, capsys):
    pytest.importorskip("torch")
    from qmfdist.models.restoration import load_restorer

    make_store(write_photos(tmp_path / "in", 2), tmp_path / "store", codec="avif", quality=20)
    assert command(capsys, "extract", tmp_path / "store", tmp_path / "out", "--restore", "--json")[1][
        "restored"
    ]
    sample = qmfdist.open(tmp_path / "store")[0]
    written = np.asarray(Image.open(tmp_path / "out" / sample.name))
    assert np.array_equal(written, load_restorer("avif")(sample.image, sample.encoded, 20))
    assert not np.array_equal(written, sample.image)
