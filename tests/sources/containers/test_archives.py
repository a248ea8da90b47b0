import gzip
import io
import json
import os
import random
import tarfile
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset
from archives import contents, png, tar, write, zipped
from hypothesis import given
from hypothesis import strategies as st
from services import bucket, shared_client  # noqa: F401

from qmfdist import QmfdistError
from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.sources import Source, SourceChanged
from qmfdist.sources.containers import streams
from qmfdist.storage.filesystem import Location

FILES = {f"{name}/{n} é{'x' * 60 * n}.png": png(n + len(name)) for name in ("cat", "horse") for n in range(3)}
EXPECTED = {name: (name.split("/")[0], data) for name, data in FILES.items()}
CLUTTER = {"__MACOSX/cat/._0.png": b"x", "cat/._0.png": b"x", "notes/read.me": b"x"}


def parquet(images, labels, classes=None, **options):
    table = pa.table({"image": images, "label": labels})
    features = {"label": {"names": classes, "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})} if classes else None
    pq.write_table(table.replace_schema_metadata(metadata), file := io.BytesIO(), **options)
    return file.getvalue()


def as_parquet(files, **options):
    images = [{"bytes": data, "path": name} for name, data in files.items()]
    return parquet(images, [int(name[0] == "h") for name in files], ["cat", "horse"], **options)


def tar_of_tars(mode):
    inner = {
        f"{folder}.tar": tar({n.split("/")[1]: data for n, data in FILES.items() if n.startswith(folder)})
        for folder in ("cat", "horse")
    }
    return tar(inner, mode)


def in_two_gzip_members(data):
    return gzip.compress(data[:3000]) + gzip.compress(data[3000:]) + bytes(100)


ARCHIVES = {
    "a.tar": tar(FILES | CLUTTER),
    "dotted.TAR": tar({f"./{name}": data for name, data in FILES.items()}),
    "a.tar.gz": tar(FILES | CLUTTER, "w:gz"),
    "members.tgz": in_two_gzip_members(tar(FILES)),
    "unpacked-by-a-browser.tar.gz": tar(FILES),
    "a.tar.bz2": tar(FILES, "w:bz2"),
    "a.tar.xz": tar(FILES, "w:xz"),
    "nested.tar": tar_of_tars("w"),
    "nested.tar.gz": tar_of_tars("w:gz"),
    "a.zip": zipped(FILES | CLUTTER | {"cat/": b""}),
    "stored.zip": zipped({name.replace("/", "\\"): data for name, data in FILES.items()}, zipfile.ZIP_STORED),
    "prefixed.zip": b"#!/bin/sh\n" + zipped(FILES, zipfile.ZIP_LZMA),
    "download": zipped(FILES),
    "a.parquet": as_parquet(FILES, row_group_size=4),
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_every_container_gives_the_same_samples(tmp_path, bucket, name):  # noqa: F811
    write(tmp_path, {name: ARCHIVES[name]})
    assert contents(tmp_path / name) == EXPECTED
    assert contents(f"{bucket.upload(tmp_path, 'in')}/{name}", storage_options=bucket.options) == EXPECTED


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip", "a.parquet"])
def test_any_items_can_be_read_in_any_order(tmp_path, name):
    source = Source.parse(write(tmp_path, ARCHIVES) / name)
    listing = source.scan()

    @given(st.lists(st.sampled_from(list(listing))))
    def check(items):
        assert list(source.read(items)) == [FILES[item.name] for item in items]

    check()
    os.utime(tmp_path / name, ns=(1, 1))
    with pytest.raises(SourceChanged):
        list(source.read(listing))


@pytest.mark.parametrize("kind", ["tar", "tar.gz", "zip", "parquet"])
def test_tasks_do_not_reread_an_archive(tmp_path, monkeypatch, kind):
    files = {f"cat/{n}.png": random.Random(n).randbytes(20_000) for n in range(800)}
    packers = {"tar": tar, "zip": zipped, "parquet": as_parquet, "tar.gz": lambda f: gzip.compress(tar(f), 1)}
    path = write(tmp_path, {f"a.{kind}": packers[kind](files)}) / f"a.{kind}"
    fetched, read = [], Location._read
    monkeypatch.setattr(Location, "_read", lambda *a: fetched.append(len(data := read(*a))) or data)
    monkeypatch.setattr(streams, "_FIRST_SPACING", 1 << 17)
    source = Source.parse(path)
    listing = source.scan()
    if kind in ("zip", "parquet"):
        assert sum(fetched) < 0.02 * path.stat().st_size  # the driver reads no pixels
    fetched.clear()
    starts = list(range(0, 800, 20))
    if kind != "parquet":  # tasks may start out of order
        starts[::2], starts[1::2] = starts[1::2], starts[::2]
    for start in starts:
        items = listing[start : start + 20]
        assert list(source.read(items)) == [files[item.name] for item in items]
    assert sum(fetched) < 2.2 * path.stat().st_size


def test_zip64(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 10)
    data = zipped(FILES)
    assert b"PK\6\6" in data
    assert contents(write(tmp_path, {"a.zip": data}) / "a.zip") == EXPECTED


def test_imagenets_training_tar_and_its_parts(tmp_path):
    inner = {f"{wnid}.tar": tar({f"{wnid}_1.JPEG": png(0)}) for wnid in ("n09193705", "n01751748")}
    write(tmp_path, {"train.tar": tar(inner)} | {f"parts/{name}": data for name, data in inner.items()})
    for src in ("train.tar", "parts", "parts/*.tar"):
        labels = {item.name: item.label for item in Source.parse(tmp_path / src).scan()}
        assert labels == {"n09193705/n09193705_1.JPEG": 970, "n01751748/n01751748_1.JPEG": 65}
    assert Source.parse(tmp_path / "parts/n01751748.tar").scan()[0].label == 65


def test_webdataset_shards(tmp_path, bucket):  # noqa: F811
    for shard in range(3):
        with webdataset.TarWriter(str(tmp_path / f"train-{shard:03}.tar")) as writer:
            for n in range(2):
                writer.write({"__key__": f"k{n}", "png": png(n), "cls": 2 * shard + n, "json": {}})
    expected = {f"train-00{s}/k{n}.png": (str(2 * s + n), png(n)) for s in range(2) for n in range(2)}
    assert contents(tmp_path / "train-{000..001}.tar") == expected
    url = bucket.upload(tmp_path, "in")
    for pattern in ("train-{000..001}.tar", "train-00[01].tar"):
        assert contents(f"{url}/{pattern}", storage_options=bucket.options) == expected
    assert len(contents(url, storage_options=bucket.options)) == 6


def test_a_shards_name_or_a_wrapping_folder_is_no_class(tmp_path):
    write(tmp_path, {f"part-{n}.tar": tar({"photos2/a.png": png(n)}) for n in range(2)})
    assert contents(tmp_path / "part-0.tar") == {"photos2/a.png": (None, png(0))}
    write(tmp_path, {f"part-{n}.tar": tar({"a.png": png(n)}) for n in range(2)})
    assert Source.parse(tmp_path).scan().unlabelled == 2


def test_parquet_rows_without_name_label_or_bytes(tmp_path):
    rows = [(None, png(0)), ("a.png", png(1)), ("a.png", png(2)), ("b.png", None)]
    write(tmp_path, {"x.parquet": parquet([{"bytes": b, "path": p} for p, b in rows], [1, -1, None, 0])})
    assert contents(tmp_path) == {
        "x/00000000": ("1", png(0)),
        "x/a.png": (None, png(1)),
        "x/a~2.png": (None, png(2)),
        "x/b.png": ("0", "its row holds no image bytes"),
    }
    pq.write_table(pa.table({"text": ["a"]}), tmp_path / "x.parquet")
    with pytest.raises(QmfdistError, match="no column of image bytes, only text"):
        contents(tmp_path)


def test_links_and_repeated_names_in_a_tar(tmp_path):
    with tarfile.open(
        fileobj=(file := io.BytesIO(tar([("d/a.png", png(0)), ("d/a.png", png(1))]))), mode="a"
    ) as t:
        links = [("h.png", tarfile.LNKTYPE, "d/a.png"), ("s.png", tarfile.SYMTYPE, "a.png")]
        for name, kind, target in [*links, ("out.png", tarfile.SYMTYPE, "../../b.png")]:
            member = tarfile.TarInfo(f"d/{name}")
            member.type, member.linkname = kind, target
            t.addfile(member)
    write(tmp_path, {"a.tar": file.getvalue(), "b.png": png(2)})
    found = {name: data for name, (_, data) in contents(tmp_path / "a.tar").items()}
    assert "link to no image" in found.pop("d/out.png")
    assert found == {"d/a.png": png(0), "d/a~2.png": png(1), "d/h.png": png(0), "d/s.png": png(0)}


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "nested.tar", "a.zip", "a.parquet"])
def test_an_archive_cut_anywhere_is_reported_and_gives_no_wrong_bytes(tmp_path, name):
    @given(st.integers(0, len(ARCHIVES[name]) - 1))
    def check(length):
        write(tmp_path, {name: ARCHIVES[name][:length], "whole.tar": tar({"a.png": png(0)})})
        found = [data for _, data in contents(tmp_path).values()]
        read = [data for data in found if isinstance(data, bytes)]
        assert set(read) <= {png(0), *FILES.values()}
        assert len(read) == len(FILES) + 1 or len(read) < len(found)

    check()


def test_damage_inside_an_archive(tmp_path):
    files = {"a.png": png(0), "b.png": png(1)}
    stored, plain = zipped(files, zipfile.ZIP_STORED), bytearray(tar(files))
    plain[1024] ^= 1
    write(tmp_path, {"a.zip": stored.replace(png(0), png(0)[::-1]), "a.tar": plain})
    found = contents(tmp_path / "a.zip")
    assert "Bad CRC" in found["a.png"][1] and found["b.png"][1] == png(1)
    assert "past 'a.png': a header is damaged" in contents(tmp_path / "a.tar")["a.tar"][1]


@pytest.mark.slow
def test_workers_list_the_archives(tmp_path, monkeypatch):
    source = Source.parse(write(tmp_path, ARCHIVES).joinpath("a.*"))
    alone = list(source.scan())
    monkeypatch.setattr(Location, "_read", None)  # this process may read nothing
    with connect(ClusterSettings(client=shared_client())) as cluster:
        assert list(source.scan(workers=cluster.map)) == alone and len(alone) == 6 * len(FILES)


def test_tasks_that_run_at_once_each_keep_their_place_in_a_gzip(tmp_path, monkeypatch):
    source = Source.parse(write(tmp_path, ARCHIVES) / "a.tar.gz")
    listing, opened, unpacked = source.scan(), [], streams.unpacked
    monkeypatch.setattr(streams, "_idle", {})  # the scan has left one open
    monkeypatch.setattr(streams, "unpacked", lambda file: opened.append(file) or unpacked(file))
    for start in range(3):
        tasks = [listing[start : start + 2], listing[start + 2 : start + 4]]
        found = list(zip(*map(source.read, tasks), strict=False))
        assert found == [tuple(FILES[item.name] for item in pair) for pair in zip(*tasks, strict=True)]
    assert len(opened) == 2


def test_a_damaged_row_group_costs_its_rows_alone(tmp_path):
    data = bytearray(as_parquet(FILES, row_group_size=3))
    data[4:12] = bytes(8)  # the first page's header
    found = [data for _, data in contents(write(tmp_path, {"a.parquet": data})).values()]
    assert all("cannot be read" in cause for cause in found[:3]) and found[3:] == list(FILES.values())[3:]


@pytest.mark.parametrize("name", ["a.tar", "a.zip", "a.tar.gz"])
def test_a_web_server_that_ignores_ranges(tmp_path, name):
    handler = partial(SimpleHTTPRequestHandler, directory=write(tmp_path, ARCHIVES))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        source = Source.parse(f"http://127.0.0.1:{server.server_port}/{name}?signature=x")
        assert [next(source.read([item])) for item in source.scan()] == list(FILES.values())
        server.shutdown()


@pytest.mark.parametrize("kind", ["xz", "bz2"])
def test_images_and_labels_far_apart_do_not_restart_an_archive(tmp_path, monkeypatch, kind):
    images = {f"images/{n:02}.jpg": random.Random(n).randbytes(5000) for n in range(40)}
    labels = {f"labels/{n:02}.txt": f"{n} .1 .2 .3 .4".encode() for n in range(40)}
    path = write(tmp_path, {f"a.tar.{kind}": tar(images | labels, f"w:{kind}")}) / f"a.tar.{kind}"
    source = Source.parse(path)
    listing, fetched, read = source.scan(), [], Location._read
    monkeypatch.setattr(Location, "_read", lambda *a: fetched.append(len(data := read(*a))) or data)
    raws = [raw for start in range(0, 40, 4) for raw in source.samples(listing[start : start + 4])]
    assert [raw.data for raw in raws] == list(images.values())
    assert [raw.fields[0].content for raw in raws] == list(labels.values())
    assert sum(fetched) < 2.5 * path.stat().st_size


def test_a_lone_archive_named_by_a_wnid_keeps_its_label_in_format_1(tmp_path):
    write(tmp_path, {"n01443537.tar": tar({"a.png": png(0)})})
    [item] = Source.parse(tmp_path / "n01443537.tar").for_format(1).scan()
    assert item.label == 1
