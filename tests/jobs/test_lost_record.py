import os
import shutil

import pytest
import zarr
from stores import command, contents, flip, make_store, shard_stamps, write_photos

import qmfdist
from qmfdist import QmfdistError

pytestmark = pytest.mark.slow

SETTINGS = {"quality": 35, "crop": 32, "shard_size": 4}
HARMS = {
    "missing": os.unlink,
    "empty": lambda path: os.truncate(path, 0),
    "short": lambda path: os.truncate(path, 200),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": lambda path: flip(path, 300),
    "flipped in its format": lambda path: flip(path, path.read_bytes().index(b'"format":2') + 9),
    "rewritten by zarr": lambda path: path.write_text('{"zarr_format": 3, "node_type": "group"}'),
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A source, its store, and that store with another source appended."""
    folder = tmp_path_factory.mktemp("made")
    src = write_photos(folder / "in", 10)
    (src / "LICENSE").write_text("Free.")
    make_store(src, folder / "one", **SETTINGS)
    shutil.copytree(folder / "one", folder / "two")
    make_store(write_photos(folder / "more", 3, ["fox"], first=50), folder / "two", append=True)
    return folder


@pytest.mark.parametrize("harm", HARMS)
def test_the_copy_mends_the_root_with_no_option_given(made, tmp_path, capsys, harm):
    store = shutil.copytree(made / "two", tmp_path / "store")
    HARMS[harm](store / "zarr.json")
    with pytest.raises(QmfdistError, match=r"zarr\.json is missing or damaged.*--repair"):
        qmfdist.open(store)
    code, report, _ = command(capsys, "verify", store, "--json")
    assert code == 1 and [problem["file"] for problem in report["problems"]] == ["zarr.json"]
    code, summary, _ = command(capsys, "compress", made / "in", store, "--repair", "--json")
    assert (code, summary["repaired"], summary["notes"]) == (0, ["zarr.json"], [])
    assert contents(store) == contents(made / "two")


def test_the_root_mends_the_copy_which_zarr_takes_for_a_group(made, tmp_path):
    store = shutil.copytree(made / "two", tmp_path / "store")
    shutil.rmtree(store / "record")
    assert make_store(made / "in", store, repair=True).repaired == ["record/zarr.json"]
    assert contents(store) == contents(made / "two")
    assert "record" in dict(zarr.open_group(store, mode="r").groups())


def test_an_append_that_was_stopped_goes_on(made, tmp_path):
    def stop(stage, done, *_):
        if stage == "compressing" and done:
            raise KeyboardInterrupt

    store = shutil.copytree(made / "one", tmp_path / "store")
    with pytest.raises(KeyboardInterrupt):
        make_store(made / "more", store, append=True, progress=stop)
    os.unlink(store / "zarr.json")
    make_store(made / "more", store, repair=True)
    assert contents(store) == contents(made / "two")


def test_with_no_copy_it_takes_the_command_that_made_the_store(made, tmp_path):
    store = shutil.copytree(made / "one", tmp_path / "store")
    for key in ("zarr.json", "record/zarr.json", "shards/1/c.0"):
        os.unlink(store / key)
    before, stamps = contents(store), shard_stamps(store)
    for src, settings in (made / "in", SETTINGS | {"quality": 36}), (made / "more", SETTINGS):
        with pytest.raises(QmfdistError, match="would not have written its shards"):
            make_store(src, store, repair=True, **settings)
    assert contents(store) == before
    assert make_store(made / "in", store, repair=True, **SETTINGS).shards_written == 1
    assert contents(store) == contents(made / "one") and stamps.items() <= shard_stamps(store).items()


def test_with_no_copy_what_was_appended_is_never_dropped(made, tmp_path):
    store = shutil.copytree(made / "two", tmp_path / "store")
    for key in ("zarr.json", "record/zarr.json"):
        os.unlink(store / key)
    before = contents(store)
    with pytest.raises(QmfdistError, match="appended to"):
        make_store(made / "in", store, repair=True, **SETTINGS)
    assert contents(store) == before
    make_store(made / "in", store, overwrite=True, **SETTINGS)
    assert contents(store) == contents(made / "one")
