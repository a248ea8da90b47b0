import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import zarr
from services import SECRET, FlakyProxy, free_port, new_bucket, shared_client
from stores import command, make_store, samples, write_photos

import qmfdist
from qmfdist import QmfdistError
from qmfdist.storage import filesystem
from qmfdist.store.files import Files

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("in"), 24)


@pytest.fixture(scope="module")
def truth(src, tmp_path_factory):
    store = tmp_path_factory.mktemp("truth")
    make_store(src, store)
    return samples(store)


@pytest.fixture
def bucket(src):
    made = new_bucket()
    made.upload(src, "in")
    return made


def run(bucket, endpoint=None, **options):
    storage = bucket.options | {"endpoint_url": endpoint or bucket.endpoint}
    return make_store(
        f"{bucket.url}/in", f"{bucket.url}/out", shard_size=6, storage_options=storage, **options
    )


def stored(bucket):
    return samples(f"{bucket.url}/out", storage_options=bucket.options)


def test_from_s3_to_s3_with_no_secret_kept(bucket, truth, capsys):
    store = f"{bucket.url}/out"
    printed = [command(capsys, "compress", f"{bucket.url}/in", store, "--codec", "jpeg", *bucket.flags)]
    bucket.fs.rm(f"{store}/shards/2/c.0")
    printed += [command(capsys, name, store, *bucket.flags) for name in ("info", "verify")]
    printed += [command(capsys, "compress", f"{bucket.url}/in", store, "--repair", *bucket.flags)]
    assert [code for code, *_ in printed] == [0, 0, 1, 0] and stored(bucket) == truth
    assert SECRET not in str(printed) + str(bucket.fs.cat(bucket.fs.find(store)))
    group = zarr.open_group(store, mode="r", storage_options=bucket.options)
    assert group["shards/0"][: group["bytes"][0]].tobytes() == truth[0][2]

    run(bucket, overwrite=True)
    assert len(bucket.fs.glob(f"{store}/shards/*/c.0")) == 4 and stored(bucket) == truth
    with pytest.raises(QmfdistError, match="not a qmfdist store"):
        make_store(f"{bucket.url}/in", f"{bucket.url}/in", storage_options=bucket.options, overwrite=True)


def test_a_name_with_brackets_is_no_pattern_when_deleting(bucket):
    ours, other = (Files(f"{bucket.url}/{name}", bucket.options) for name in ("out[1]", "out1"))
    for files in (ours, other):
        files.write("shards/0/c.0", b"abc")
    ours.remove(["shards/0/c.0"])
    assert (ours.read("shards/0/c.0"), other.read("shards/0/c.0")) == (None, b"abc")


def test_the_region_is_a_storage_option(bucket):
    files = Files(f"{bucket.url}/in", bucket.options | {"region_name": "eu-west-1"})
    assert next(files.sizes()) and files.root.fs.s3.meta.region_name == "eu-west-1"


def test_a_flaky_server_changes_nothing(bucket, truth):
    seen, fates = set(), [500, 503, "drop", "lost", "cut"]

    def first_try_fails(method, path):
        first = (method, path) not in seen
        seen.add((method, path))
        return random.Random(method + path.replace(bucket.name, "")).choice(fates) if first else None

    with FlakyProxy(bucket.endpoint, first_try_fails) as proxy:
        assert run(bucket, proxy.endpoint).skipped == 0
    assert {fate for *_, fate in proxy.requests} == {None, *fates} and stored(bucket) == truth


@pytest.fixture
def impatient():
    """The workers give up on a request after a fraction of a second."""
    pause = filesystem.FIRST_PAUSE
    shared_client().run(lambda: setattr(filesystem, "FIRST_PAUSE", 0.01))
    yield
    shared_client().run(lambda: setattr(filesystem, "FIRST_PAUSE", pause))


def test_a_read_that_keeps_failing_is_no_bad_image(bucket, truth, impatient):
    def fail_once_compressing(stage, *_):
        if stage == "compressing":
            proxy.fault = lambda _, path: 503 if "eel/0023" in path else None

    with FlakyProxy(bucket.endpoint) as proxy:
        with pytest.raises(QmfdistError, match=r"eel/0023\.png.*resume"):
            run(bucket, proxy.endpoint, progress=fail_once_compressing)
        proxy.fault = lambda *_: None
        summary = run(bucket, proxy.endpoint)
    assert summary.skipped == 0 and 0 < summary.shards_written < 4 and stored(bucket) == truth


def test_a_wrong_bucket_or_endpoint_is_named(bucket, src):
    with pytest.raises(QmfdistError, match="bucket 'absent' does not exist"):
        make_store(src, "s3://absent/out", storage_options=bucket.options)
    with pytest.raises(QmfdistError, match="endpoint does not answer"):
        run(bucket, f"http://127.0.0.1:{free_port()}")


def test_two_equal_jobs_at_once_give_one_store(bucket, truth):
    with ThreadPoolExecutor(2) as pool:
        assert [summary.images for summary in pool.map(run, [bucket] * 2)] == [24, 24]
    assert stored(bucket) == truth


def test_a_job_that_loses_its_store_leaves_no_shard_in_it(bucket, truth):
    """Its write is held up after it has checked its claim, and lands when the other job is done."""
    writing, taken_over = threading.Event(), threading.Event()

    def hold_one_write(method, path):
        if method == "PUT" and path.endswith("shards/1/c.0"):
            writing.set()
            taken_over.wait(120)

    with FlakyProxy(bucket.endpoint, hold_one_write) as proxy, ThreadPoolExecutor(1) as pool:
        loser = pool.submit(run, bucket, proxy.endpoint, quality=10)
        assert writing.wait(120)
        with pytest.raises(qmfdist.UsageError, match="other settings"):
            run(bucket)
        run(bucket, overwrite=True)
        taken_over.set()
        with pytest.raises(QmfdistError, match="taken over"):
            loser.result()
    assert stored(bucket) == truth


def test_a_store_is_listed_whole_across_pages(bucket, monkeypatch):
    files = Files(f"{bucket.url}/in", bucket.options)
    monkeypatch.setattr(files.root.fs, "call_s3", partial(files.root.fs.call_s3, MaxKeys=5))
    assert len(dict(files.sizes())) == 24


@pytest.mark.parametrize("form", ["tar", "gztar", "zip"])
def test_an_archive_gives_the_folder_s_samples(bucket, src, truth, tmp_path, form):
    archive = shutil.make_archive(tmp_path / "photos", form, src)
    bucket.fs.put_file(archive, url := f"{bucket.url}/{Path(archive).name}")
    make_store(url, tmp_path / "out", storage_options=bucket.options)
    assert sorted(samples(tmp_path / "out")) == truth
