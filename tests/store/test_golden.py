"""Stores that earlier releases wrote. They are never made again: every release must read them as they are,
and resume, append to and repair them.

Beside each store, a JSON file says what it holds, or what its release's finished run held. Its `source` names
the folders of `store-vN-sources` that were laid over one another, and `stamps` has the files' modification
times, which git does not keep.
"""

import hashlib
import io
import json
import os
import shutil
import zlib
from dataclasses import asdict
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image
from services import shared_client
from stores import command, contents, flip, make_store, photo, samples, shard_stamps, write_photos

import qmfdist

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the store has", "ignore:the stored labels came from"),
]

GOLDEN = Path(__file__).parents[1] / "golden"
SOURCES = GOLDEN / "store-v1-sources"
# The sources of these two were made again afterwards: the pixels are the same, but the time stamps are lost.
REBUILT = {"store-v1-fitted": {"source": ["pages"]}, "store-v1-paper": {"source": ["paper"]}}
# zlib-ng packs the same tables into other bytes.
SAME_ZLIB = "ng" not in zlib.ZLIB_RUNTIME_VERSION and not hasattr(zlib, "ZLIBNG_VERSION")


def sha(data):
    return hashlib.sha256(data).hexdigest()


def value_hash(value):
    if isinstance(value, np.ndarray):
        value = [str(value.dtype), value.tolist()]
    return sha(json.dumps(value, sort_keys=True).encode())


def whole_facts(ds, count):
    """What format 2 adds to the first samples, as a JSON file has it."""
    held = [ds[index] for index in range(count)]
    facts = {
        "splits": [s.split for s in held],
        "fields": [{name: value_hash(value) for name, value in s.fields.items()} for s in held],
        "placements": [s.placement and asdict(s.placement) for s in held],
        "exact": [s.name for s in held if s.exact],
        "attachments": {name: sha(data) for name, data in ds.attachments.items()},
    }
    return json.loads(json.dumps(facts))


class Golden:
    def __init__(self, path):
        self.path = path
        self.facts = json.loads(path.with_suffix(".json").read_text()) | REBUILT.get(path.stem, {})
        self.format = int(path.stem.split("-")[1].removeprefix("v"))
        self.finished = not self.facts.get("unfinished")
        self.labels = {"labels": SOURCES / self.facts["labels"]} if "labels" in self.facts else {}

    def source(self, folder, stamped=True):
        """A copy of the source. `%E9` in a name stands for that byte, which not every checkout can hold."""
        for layer in self.facts["source"]:
            for name, data in contents(GOLDEN / f"store-v{self.format}-sources" / layer).items():
                path = folder / unquote(name, errors="surrogateescape")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
                if stamped and "stamps" in self.facts:
                    os.utime(path, ns=(self.facts["stamps"][name],) * 2)
        return folder

    def copy(self, folder):
        return shutil.copytree(self.path, folder / "store")

    def whole_copy(self, folder):
        store = self.copy(folder)
        if not self.finished:
            self.resume(self.source(folder / "first"), store)
        return store

    def resume(self, source, store):
        """The command that made the store, once more."""
        return make_store(source, store, **{"codec": None} | self.facts["keywords"] | self.labels)

    def encodes_alike(self):
        """Whether this Pillow writes the JPEG bytes that the store's did. Our own codecs always must."""
        if "pillow" not in self.facts:
            return True
        with Image.open(SOURCES / "flat/a.png") as image:
            image.save(file := io.BytesIO(), "JPEG", quality=60, optimize=True)
        return sha(file.getvalue()) == self.facts["pillow"]

    def writes_masks_alike(self):
        """Whether this Pillow writes the PNG bytes that the store's scaled masks have."""
        if self.format == 1:
            return True
        data = qmfdist.open(self.path)[0].fields.stored("mask.png").data
        Image.open(io.BytesIO(data)).save(file := io.BytesIO(), "PNG")
        return file.getvalue() == data

    def check(self, store):
        """The store starts with the samples that the release gave."""
        ds, count = qmfdist.open(store), len(self.facts["samples"])
        held = [ds[index] for index in range(count)]
        assert [[s.name, s.label] for s in held] == [row[:2] for row in self.facts["samples"]]
        assert ds.classes[: len(self.facts["classes"])] == self.facts["classes"]
        assert [skip.name for skip in ds.skipped()] == self.facts["skipped"]
        if self.format > 1:
            found = whole_facts(ds, count)
            assert found == {key: self.facts[key] for key in found}
        if self.encodes_alike():
            assert [sha(s.image.tobytes()) for s in held] == [row[2] for row in self.facts["samples"]]
            if "bitstreams" in self.facts:
                assert [sha(s.encoded) for s in held] == self.facts["bitstreams"]


STORES = [Golden(path) for path in sorted(GOLDEN.glob("store-v*.zarr"))]


def each(condition):
    return pytest.mark.parametrize(
        "golden", list(filter(condition, STORES)), ids=lambda golden: golden.path.stem
    )


def verify(capsys, store):
    return command(capsys, "verify", store, "--scheduler", shared_client().scheduler.address)[0]


@each(lambda golden: golden.finished)
def test_a_golden_store_reads(golden, capsys):
    ds, facts = qmfdist.open(golden.path), golden.facts
    golden.check(golden.path)
    assert len(ds) == len(facts["samples"]) and ds.classes == facts["classes"]
    assert ds.index(facts["samples"][-1][0]) == len(ds) - 1
    assert verify(capsys, golden.path) == 0
    if "pillow" in facts:
        assert [sha(s.encoded) for s in ds] == facts["bitstreams"]
        assert all(np.array_equal(s.image, Image.open(io.BytesIO(s.encoded))) for s in ds)


@each(lambda golden: golden.finished)
def test_plain_zarr_opens_a_golden_store(golden):
    group = pytest.importorskip("zarr").open_group(golden.path, mode="r")
    assert group["label"][:].tolist() == qmfdist.open(golden.path).labels.tolist()


@each(lambda golden: golden.format > 1)
def test_a_golden_store_holds_its_whole_source(golden, tmp_path):
    ds, source = qmfdist.open(golden.path), golden.source(tmp_path)
    assert ds.record.format == golden.format and ds.splits == {"train": 5, "val": 2}
    assert [s.name for s in qmfdist.open(golden.path, split="val")] == [s.name for s in ds][5:]
    assert dict(ds.attachments) == {"LICENSE": (source / "LICENSE").read_bytes()}
    for sample in ds:
        file = source / sample.name
        caption = file.with_suffix(".txt")
        assert sample.fields.get("txt") == (caption.read_text("utf-8") if caption.exists() else None)
        assert sample.fields["json"] == json.loads(file.with_suffix(".json").read_text())
        assert sample.fields["mask.png"].shape == sample.image.shape[:2]
        assert sample.exact == (sample.encoded == file.read_bytes()) == (sample.placement is None)


@each(lambda golden: golden.finished and "stamps" in golden.facts)
def test_the_same_job_finds_a_finished_store_done(golden, tmp_path):
    store = golden.copy(tmp_path)
    summary = golden.resume(golden.source(tmp_path / "in"), store)
    assert (summary.images, summary.shards_written) == (len(golden.facts["samples"]), 0)
    assert contents(store) == contents(golden.path)


@each(lambda golden: not golden.finished)
def test_an_unfinished_store_is_not_read(golden, capsys):
    with pytest.raises(qmfdist.QmfdistError, match="unfinished"):
        qmfdist.open(golden.path)
    assert verify(capsys, golden.path) == 1


@each(lambda golden: not golden.finished)
@pytest.mark.parametrize("flag", [None, "append", "repair"])
def test_an_unfinished_store_resumes(golden, flag, tmp_path, capsys):
    store, source = golden.copy(tmp_path), golden.source(tmp_path / "in")
    before = shard_stamps(store)
    summary = make_store(source, store, codec=None, **{flag: True}) if flag else golden.resume(source, store)
    assert summary.images == len(golden.facts["samples"])
    assert summary.shards_written == summary.shards - len(before) > 0
    assert before.items() <= shard_stamps(store).items()
    golden.check(store)
    assert verify(capsys, store) == 0


@each(lambda golden: not golden.finished)
def test_resuming_writes_a_damaged_shard_again(golden, tmp_path):
    store = golden.copy(tmp_path)
    flip(store / "shards/0/c.0", 20)
    golden.resume(golden.source(tmp_path / "in"), store)
    golden.check(store)
    assert not SAME_ZLIB or contents(store / "shards/0") == contents(golden.path / "shards/0")


@each(lambda golden: golden.finished)
def test_another_source_is_appended(golden, tmp_path, capsys):
    store = golden.copy(tmp_path)
    assert make_store(write_photos(tmp_path / "in", 2, first=900), store, codec=None, append=True).added == 2
    assert samples(store)[:-2] == samples(golden.path)
    assert verify(capsys, store) == 0


@each(lambda golden: "stamps" in golden.facts)
def test_the_grown_source_is_appended(golden, tmp_path, capsys):
    """A format 1 store must go on reading its source without splits and captions. Format 2 takes both."""
    store, source = golden.copy(tmp_path), golden.source(tmp_path / "in")
    name = "new.png" if golden.labels else "val/akita/new.png"
    (source / name).parent.mkdir(exist_ok=True)
    Image.fromarray(photo(900)).save(source / name)
    (source / name).with_suffix(".txt").write_text("An akita.\n")

    summary = make_store(source, store, codec=None, append=True, **golden.labels)
    assert (summary.images, summary.changed) == (len(golden.facts["samples"]) + 1, 0)
    ds = qmfdist.open(store)
    assert ds.classes == [*golden.facts["classes"], "akita"] and ds[name].label == len(ds.classes) - 1
    extras = ("val", {"txt": "An akita.\n"}) if golden.format > 1 else (None, {})
    assert (ds[name].split, dict(ds[name].fields)) == extras
    if golden.finished:
        golden.check(store)
    else:  # the new name sorts among those that were still to come
        found = [[s.name, s.label, sha(s.image.tobytes())] for s in ds if s.name != name]
        assert found == golden.facts["samples"]
    assert verify(capsys, store) == 0


def flip_every_shard(store):
    for shard in store.glob("shards/*/c.0"):
        flip(shard, 20)


DAMAGE = {
    "flipped shards": flip_every_shard,
    "a lost shard": lambda store: shutil.rmtree(store / "shards/1"),
    "a lost array": lambda store: shutil.rmtree(store / "label"),
    "a lost shard index": lambda store: shutil.rmtree(store / "shard_index"),
}
FORMAT_2_DAMAGE = {
    "flipped fields": lambda store: flip(store / "fields/0/c.0", 20),
    "lost fields": lambda store: shutil.rmtree(store / "fields/1"),
    "lost splits": lambda store: shutil.rmtree(store / "split"),
    "lost attachments": lambda store: shutil.rmtree(store / "attachments/0"),
}


@pytest.mark.parametrize(
    ("golden", "stamped"),
    [
        pytest.param(golden, stamped, id=f"{golden.path.stem}-{'same' if stamped else 'other'} stamps")
        for golden in STORES
        for stamped in (True, False)
        if "stamps" in golden.facts or not stamped
    ],
)
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_repair_gives_back_the_golden_bytes(golden, stamped, damage, tmp_path, capsys):
    in_shards = damage in ("flipped shards", "a lost shard")
    masks_alike = golden.writes_masks_alike()
    if in_shards and not stamped and not (golden.encodes_alike() and masks_alike):
        pytest.skip("this Pillow writes other bytes, which a repair accepts only from the very same files")
    store = golden.whole_copy(tmp_path)
    whole, truth = contents(store), samples(store)
    DAMAGE[damage](store)
    assert verify(capsys, store) == 1

    source = golden.source(tmp_path / "in", stamped)
    assert make_store(source, store, codec=None, repair=True, **golden.labels).repaired
    golden.check(store)
    assert verify(capsys, store) == 0
    if golden.encodes_alike() or not in_shards:
        assert samples(store) == truth
        # A shard's table holds its files' time stamps, so from another copy only its samples are the same.
        if SAME_ZLIB and ((stamped and masks_alike) or not in_shards):
            assert contents(store) == whole


@each(lambda golden: golden.format > 1)
@pytest.mark.parametrize("damage", FORMAT_2_DAMAGE)
def test_a_repair_gives_back_splits_fields_and_attachments(golden, damage, tmp_path, capsys):
    store = golden.copy(tmp_path)
    FORMAT_2_DAMAGE[damage](store)
    assert verify(capsys, store) == 1
    assert make_store(golden.source(tmp_path / "in"), store, codec=None, repair=True).repaired
    golden.check(store)
    assert verify(capsys, store) == 0
    if SAME_ZLIB and golden.writes_masks_alike():
        assert contents(store) == contents(golden.path)


@each(lambda golden: "stamps" in golden.facts and golden.finished)
def test_a_lost_root_is_repaired_or_else_nothing_is_touched(golden, tmp_path):
    store, source = golden.copy(tmp_path), golden.source(tmp_path / "in")
    (store / "zarr.json").write_bytes(b"")
    keywords = {"codec": None, "repair": True} | golden.facts["keywords"] | golden.labels
    if len(golden.facts["source"]) > 1:  # format 1 keeps no trace of what an append was given
        with pytest.raises(qmfdist.QmfdistError, match="appended to"):
            make_store(source, store, **keywords)
        assert contents(store) == contents(golden.path) | {"zarr.json": b""}
        return
    summary = make_store(source, store, **keywords)
    assert (summary.repaired, summary.shards_written) == (["zarr.json"], 0)
    assert qmfdist.open(store).record.format == golden.format and samples(store) == samples(golden.path)
    golden.check(store)
