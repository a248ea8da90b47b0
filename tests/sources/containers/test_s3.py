# ruff: noqa: F811
import io
import os
import random
from threading import Barrier

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import contents, png, tar, write, zipped
from services import SECRET, FlakyProxy, bucket, free_port  # noqa: F401

from qmfdist import QmfdistError
from qmfdist.sources import Source, SourceChanged
from qmfdist.sources.containers import streams
from qmfdist.storage import filesystem
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, PassingError, StorageError

FILES = {
    name: png(n) for n, name in enumerate(["a-b/x.png", "a/[1].png", "a/1.png", "a/é +%20.png", "b/*.png"])
}


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(filesystem, "FIRST_PAUSE", 0.001)


@pytest.fixture
def proxy(bucket):
    with FlakyProxy(bucket.endpoint) as proxy:
        proxy.options = bucket.options | {"endpoint_url": proxy.endpoint}
        yield proxy


def upload(bucket, files):
    for name, data in files.items():
        bucket.fs.call_s3("put_object", Bucket=bucket.name, Key=name, Body=data)


def test_a_bucket_gives_the_samples_of_a_folder_in_the_same_order(bucket, tmp_path):
    files = FILES | {
        "a/empty.png": b"",
        "a/._1.png": b"x",
        "labels.csv": b"x.png,7\n",
        "list.txt": b"a/1.png\n",
    }
    write(tmp_path, files)
    upload(bucket, {f"in/{name}": data for name, data in files.items()} | {"in/c/": b"", "in2/z.png": b"x"})
    for src in ("", "/*/[0-9x].png", "/a/[1].png", "/list.txt", "/{b,a}"):
        remote = contents(f"{bucket.url}/in{src}", storage_options=bucket.options)
        assert list(remote.items()) == list(contents(f"{tmp_path}{src}").items())
    source = Source.parse(bucket.url, labels=f"{bucket.url}/in/labels.csv", storage_options=bucket.options)
    assert source.scan().label_counts == {7: 1}


@pytest.mark.slow
def test_a_listing_of_more_than_a_thousand_keys(bucket):
    names = [f"c{n % 3}/{n:04}.png" for n in range(1005)]
    bucket.fs.pipe({f"{bucket.name}/{name}": b"x" for name in names}, batch_size=16)
    assert [item.name for item in Source.parse(bucket.url, storage_options=bucket.options).scan()] == sorted(
        names
    )


def test_other_file_systems():
    folder = Location.parse("memory://test-other-file-systems")
    for name, data in FILES.items():
        folder.fs.pipe_file((folder / name).path, data)
    assert [(name, data) for name, (_, data) in contents(folder.url).items()] == sorted(FILES.items())
    folder.fs.pipe_file((folder / "a.tar").path, tar({"z.png": png(0)}))
    assert contents(f"{folder}/*.tar") == {"a/z.png": ("a", png(0))}


@pytest.mark.parametrize("src", ["in", "a.tar", "a.tar.gz", "a.zip"])
def test_passing_faults_are_retried(bucket, proxy, src, monkeypatch):
    monkeypatch.setattr(streams, "_REMOTE_BLOCK", 700)
    archives = {"a.tar": tar(FILES), "a.tar.gz": tar(FILES, "w:gz"), "a.zip": zipped(FILES)}
    upload(bucket, archives | {f"in/{name}": data for name, data in FILES.items()})
    faults = [500, 503, "drop", "cut"] * 3
    random.Random(0).shuffle(faults)
    attempts = {}

    def fault(method, path):
        attempts[path] = attempts.get(path, 0) + 1
        return faults.pop() if method == "GET" and faults and attempts[path] % 3 else None

    proxy.fault = fault
    found = contents(f"{bucket.url}/{src}", storage_options=proxy.options)
    assert {name: data for name, (_, data) in found.items()} == FILES
    assert sum(fate is not None for *_, fate in proxy.requests) >= 4


@pytest.mark.parametrize("fault", [503, "cut"])
@pytest.mark.parametrize("src", ["a.png", "a.tar", "a.tar.gz", "a.zip"])
def test_a_fault_that_lasts_is_raised_and_never_a_bad_image(bucket, proxy, src, fault, monkeypatch):
    monkeypatch.setattr(filesystem, "ATTEMPTS", 2)
    upload(
        bucket, {"a.png": png(0), "a.tar": tar(FILES), "a.tar.gz": tar(FILES, "w:gz"), "a.zip": zipped(FILES)}
    )
    source = Source.parse(f"{bucket.url}/{src}", storage_options=proxy.options)
    listing = source.scan()
    proxy.fault = lambda method, path: fault if method == "GET" else None
    with pytest.raises(PassingError, match=f"{src}: still failing after 2 attempts"):
        list(source.read(listing))
    if src != "a.png":
        with pytest.raises(PassingError):
            source.scan()


def test_reads_overlap_and_cost_one_request(bucket, proxy):
    upload(bucket, {f"{n}.png": png(n) for n in range(10)} | {"a.tar": tar(FILES)})
    source = Source.parse(bucket.url, storage_options=proxy.options)
    listing, together = source.scan(), Barrier(10, timeout=60)
    proxy.requests.clear()
    proxy.fault = lambda *_: None if together.wait() >= 0 else 500  # no answer until all ten have asked
    assert list(source.read(listing)) == [png(n) for n in range(10)] and len(proxy.requests) == 10
    proxy.fault = lambda *_: None
    listing = Source.parse(f"{bucket.url}/a.tar", storage_options=proxy.options).scan()
    proxy.requests.clear()
    assert list(source.read(listing)) == list(FILES.values())
    assert [method for method, *_ in proxy.requests] == ["GET", "HEAD"]


@pytest.mark.parametrize("src", ["a.png", "a.tar"])
def test_an_object_that_was_replaced_is_noticed(bucket, src):
    upload(bucket, {"a.png": b"one", "a.tar": tar({"a.png": b"one"})})
    source = Source.parse(f"{bucket.url}/{src}", storage_options=bucket.options)
    listing = source.scan()
    upload(bucket, {"a.png": b"two", "a.tar": tar({"a.png": b"two"})})
    assert source.scan().digest != listing.digest
    with pytest.raises(SourceChanged):
        list(source.read(listing))


def test_a_wrong_setting_is_named_at_once(bucket, proxy):
    cases = [
        ("s3://no-such-bucket/in", {}, "bucket 'no-such-bucket' does not exist"),
        (f"{bucket.url}/gone", {}, "gone: no such file"),
        (f"{bucket.url}/in", {"endpoint_url": f"http://127.0.0.1:{free_port()}"}, "endpoint does not answer"),
        (f"{bucket.url}/in", {"endpiont": "x"}, "storage option is not known.*endpiont"),
        ("nope://a/b", {}, "nope"),
    ]
    for url, options, message in cases:
        with pytest.raises(QmfdistError, match=message) as error:
            Source.parse(url, storage_options=bucket.options | options).scan()
        assert SECRET not in str(error.value)
    proxy.fault = lambda *_: 403
    with pytest.raises(StorageError, match=r"access denied.*access key"):
        Source.parse(f"{bucket.url}/in", storage_options=proxy.options).scan()
    assert len(proxy.requests) <= 2 * 3  # a HEAD and two listings, each once more on a new connection


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_location_works_in_a_forked_child(bucket):
    upload(bucket, {"a": b"0123"})
    location = Location.parse(f"{bucket.url}/a", bucket.options)
    assert (location.read(1, 3), location.read(2, 9), location.read(9, 12)) == (b"12", b"23", b"")
    if not (child := os.fork()):
        try:
            os._exit(location.read() != b"0123")
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("opened", [False, True])
def test_a_failing_read_inside_pyarrow_is_no_bad_image(bucket, proxy, monkeypatch, opened):
    monkeypatch.setattr(streams, "_REMOTE_BLOCK", 50_000)
    monkeypatch.setattr(filesystem, "ATTEMPTS", 1)
    table = pa.table({"image": [random.Random(n).randbytes(200_000) for n in range(6)]})
    pq.write_table(table, file := io.BytesIO(), row_group_size=1)
    upload(bucket, {"a.parquet": file.getvalue()})
    source = Source.parse(f"{bucket.url}/a.parquet", storage_options=proxy.options)
    listing = source.scan()
    if opened:
        assert list(source.read(listing[:1])) == [table["image"][0].as_py()]
    proxy.fault = lambda method, path: 503 if method == "GET" else None
    with pytest.raises(PassingError):
        list(source.read(listing[5:]))
    proxy.fault = lambda *_: None
    assert list(source.read(listing[5:])) == [table["image"][5].as_py()]


def test_threads_share_one_client(bucket):
    location, together = Location.parse(bucket.url, bucket.options), Barrier(8)

    def client(_):
        together.wait()
        return location.fs

    assert len(set(map(id, list(ahead(client, range(8)))))) == 1
