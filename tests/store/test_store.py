import multiprocessing
import os
import pickle
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from services import new_bucket
from stores import contents, flip, make_store, photo, samples, write_photos

import qmfdist
from qmfdist.jobs.verify import verify
from qmfdist.store import layout, shard
from qmfdist.store.columns import ColumnWriter, read_rows
from qmfdist.store.files import Files
from qmfdist.store.index import Index, Receipt
from qmfdist.store.layout import DamagedError
from qmfdist.store.record import read_record

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = write_photos(tmp_path_factory.mktemp("photos"), 30)
    (folder / "dog/broken.jpg").write_bytes(b"not an image")
    return folder


@pytest.fixture(scope="module")
def store(source, tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "out.zarr"
    make_store(source, path, quality=70, shard_size=8)
    return path


@pytest.fixture
def copy(store, tmp_path):
    return shutil.copytree(store, tmp_path / "copy.zarr")


def test_a_sample_is_its_file_encoded(store):
    ds = qmfdist.open(store)
    assert len(ds) == 30 and ds.classes == ["cat", "dog", "eel"]
    for index, sample in enumerate(ds):
        folder, number = sample.name.removesuffix(".png").split("/")
        assert sample.label == ds.classes.index(folder) == ds.labels[index]
        assert sample.encoded == ds.encoded(index) == qmfdist.encode(photo(int(number)), "jpeg", quality=70)
        assert np.array_equal(sample.image, qmfdist.decode(sample.encoded))
        assert ds.index(sample.name) == index and ds[sample.name] == sample == ds[np.int64(index - 30)]
    assert [skip.name for skip in ds.skipped()] == ["dog/broken.jpg"]
    assert "dog/broken.jpg" not in ds
    with pytest.raises(KeyError):
        ds.index("nobody.png")
    with pytest.raises(IndexError):
        ds[30]


def test_plain_zarr_sees_the_same(store):
    ds, group = qmfdist.open(store), zarr.open_group(store, mode="r")
    for name in layout.PER_IMAGE:
        assert np.array_equal(group[name][:], ds.column(name))
    assert group["bytes"][:].tolist() == [len(sample.encoded) for sample in ds]
    assert (group["height"][3], group["width"][3]) == ds.size(3) == (40, 48)
    assert b"dog/broken.jpg" in group["skipped"][:].tobytes()
    groups = "shards", "record"
    assert {name for name, _ in group.members()} == {*layout.PER_IMAGE, "shard_index", "skipped", *groups}
    for number in range(4):
        assert group[f"shards/{number}"][:].tobytes() == ds.shard_bytes(number)


def test_the_documented_example_pulls_out_a_bitstream(store, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/store-format.md").read_text(), re.DOTALL)
    monkeypatch.chdir(store.parent)
    names = {}
    exec(code, names)
    ds = qmfdist.open(store)
    assert [names["bitstream"](names["group"], index) for index in range(30)] == [s.encoded for s in ds]


def test_columns_span_chunks(tmp_path):
    files, values = Files(tmp_path), np.arange(150_000) * 3
    writer = ColumnWriter(files, layout.COLUMNS["label"])
    for part in np.array_split(values, 7):
        writer.extend(part)
        writer.flush()
    writer.close()
    assert np.array_equal(zarr.open_array(tmp_path / "label", mode="r")[:], values)
    assert np.array_equal(read_rows(files, "label", 65_000, 70_000), values[65_000:135_000])


names = st.binary(max_size=30).map(lambda raw: raw.decode("utf-8", "surrogateescape"))
u32 = st.integers(0, 2**32 - 1)


@given(
    st.lists(st.builds(shard.Entry, names, st.integers(-1, 2**31 - 1), u32, u32, u32, st.binary(min_size=1))),
    st.lists(st.builds(shard.Skip, names, st.text(), u32)),
)
def test_a_shard_gives_back_what_was_packed(entries, skips):
    data = shard.pack("job", 7, entries, skips, 0).shard
    table = shard.Table.parse(data)
    assert table.shard_size == len(data) and table.skips == skips and not table.damaged_samples(data)
    found = [(table.name(i), table.label(i), data[slice(*table.span(i))]) for i in range(len(table))]
    assert found == [(entry.name, entry.label, entry.data) for entry in entries]


def test_a_flipped_bit_anywhere_is_found_and_never_read_as_a_sample(store, copy):
    truth, random = samples(store), np.random.default_rng(0)
    for key, data in contents(store).items():
        for offset in {0, len(data) - 1, len(data) - 9, len(data) - 30, *random.integers(len(data), size=4)}:
            flip(copy / key, offset, random.integers(8))
            try:
                files = Files(copy)
                named = [damage.file for found in verify(files, read_record(files)) for damage in found]
                assert named == [key], (key, offset)
                ds = qmfdist.open(copy)
                assert [(ds[i].name, ds[i].label, ds.encoded(i)) for i in range(30)] == truth
                assert ds.labels.tolist() == [label for _, label, _ in truth]
            except DamagedError as error:
                assert key in str(error) or "fails its checksum" in str(error)
            (copy / key).write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [
        os.unlink,
        lambda path: os.truncate(path, 500),
        lambda path: os.truncate(path, 0),
        lambda path: shutil.copy(path.parent.parent / "2/c.0", path),
    ],
)
def test_a_missing_short_or_swapped_shard_is_an_error(copy, harm):
    harm(copy / "shards/0/c.0")
    ds = qmfdist.open(copy)
    for read in (lambda: ds[0], lambda: list(ds), lambda: ds.decode_batch([9, 1])):
        with pytest.raises(DamagedError, match=r"shards/0/c\.0"):
            read()
    assert ds[8].name == "cat/0024.png"


def test_opening_reads_no_shard(copy):
    shutil.rmtree(copy / "shards")
    assert len(qmfdist.open(copy)) == 30


def test_a_newer_format_and_other_things_are_told_apart(copy, tmp_path):
    (copy / "zarr.json").write_text((copy / "zarr.json").read_text().replace('"format":2', '"format":3'))
    with pytest.raises(qmfdist.QmfdistError, match="upgrade qmfdist"):
        qmfdist.open(copy)
    zarr.create_group(tmp_path / "other.zarr")
    for name, cause in ("other.zarr", "another's"), ("nothing", "no such folder"):
        with pytest.raises(qmfdist.QmfdistError, match=f"not a qmfdist store.*{cause}"):
            qmfdist.open(tmp_path / name)


@pytest.mark.parametrize("threads", [None, 1, 5])
def test_decode_batch(store, threads):
    ds, indices = qmfdist.open(store), [29, 0, 7, 7, -2]
    out = np.zeros((5, 40, 48, 3), np.uint8)
    assert ds.decode_batch(np.array(indices), out=out, threads=threads) is out
    assert np.array_equal(out, [ds[index].image for index in indices])
    assert np.array_equal(ds.decode_batch(indices, threads=threads), out)
    assert len(ds.decode_batch([])) == 0
    with pytest.raises(qmfdist.UsageError, match="shape"):
        ds.decode_batch(indices, out=out[1:])


def test_decode_batch_names_an_image_of_another_size(tmp_path):
    write_photos(write_photos(tmp_path / "in", 2), 1, first=2, height=9)
    make_store(tmp_path / "in", tmp_path / "out")
    with pytest.raises(qmfdist.UsageError, match="image 2 is 48×9"):
        qmfdist.open(tmp_path / "out").decode_batch(range(3))


def test_on_s3_it_survives_fork_and_pickle(store):
    bucket = new_bucket()
    ds = qmfdist.open(bucket.upload(store, "out.zarr"), bucket.options)
    expected = qmfdist.open(store).encoded(20)
    assert ds.decode_batch(range(5)).shape == (5, 40, 48, 3)
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(ds.encoded(20)))
    child.start()
    assert answers.get(timeout=60) == pickle.loads(pickle.dumps(ds)).encoded(20) == expected
    child.join()


def test_the_overhead_is_within_32_bytes_an_image(tmp_path):
    """At its worst: short names, and labels, sizes and stamps that do not compress."""
    random, files, count = np.random.default_rng(0), Files(tmp_path), 4096
    index, payload, stored = Index(files, SimpleNamespace(splits=[])), 0, 0
    for number in range(16):
        figures = random.integers([0, 0, 200, 200, 500], [1000, 2**32, 800, 800, 5000], (count, 5)).tolist()
        entries = [
            shard.Entry(f"{number * count + i}.jpg", *row[:4], bytes(row[4])) for i, row in enumerate(figures)
        ]
        data = shard.pack("0" * 32, number, entries, [], 0).shard
        index.add(Receipt.of(shard.Table.parse(data)))
        payload += sum(len(entry.name) + len(entry.data) for entry in entries)
        stored += len(data)
    stored += sum(size for _, size in files.sizes())
    assert len(list(files.sizes())) == len(layout.PER_IMAGE)
    assert 16 < (stored - payload) / (16 * count) <= 32


def test_a_file_is_on_disk_before_it_has_its_name(tmp_path, monkeypatch):
    events, target = [], tmp_path / "shards/0/c.0"
    monkeypatch.setattr(os, "fsync", lambda fd: events.append((os.fstat(fd).st_ino, target.exists())))
    files = Files(tmp_path)
    assert files.create("shards/0/c.0", b"first") and not files.create("shards/0/c.0", b"second")
    assert target.read_bytes() == b"first"
    assert events.index((target.stat().st_ino, False)) < events.index((target.parent.stat().st_ino, True))
    assert ((tmp_path / "shards").stat().st_ino, False) in events
