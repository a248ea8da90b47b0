"""Jobs against MinIO, which checks signatures and policies, and against servers that are not quite S3."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from services import FlakyProxy, free_port, listening, new_bucket, shared_client, shared_minio, wait_until
from stores import command, make_store, samples, write_photos

import qmfdist
from qmfdist import QmfdistError
from qmfdist.storage.filesystem import Location, MissingError
from qmfdist.store.files import Files

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("in"), 9)


@pytest.fixture(scope="module")
def truth(src, tmp_path_factory):
    make_store(src, store := tmp_path_factory.mktemp("truth"))
    return samples(store)


@pytest.fixture
def bucket(src):
    made = new_bucket(shared_minio().endpoint)
    made.upload(src, "in")
    return made


def allowed(bucket, *prefixes, actions=("s3:GetObject", "s3:PutObject", "s3:DeleteObject")):
    """A user with the usual policy for one's own folders of a shared bucket."""
    arn, patterns = f"arn:aws:s3:::{bucket.name}", [f"{prefix}/*" for prefix in prefixes]
    return shared_minio().add_user(
        bucket,
        {
            "Action": ["s3:ListBucket"],
            "Resource": [arn],
            "Condition": {"StringLike": {"s3:prefix": patterns}},
        },
        {"Action": list(actions), "Resource": [f"{arn}/{pattern}" for pattern in patterns]},
    )


def test_a_key_that_is_allowed_only_its_prefixes_does_everything(bucket, truth, capsys, tmp_path):
    user = allowed(bucket, "in", "out", "tars")
    source, store = f"{bucket.url}/in", f"{bucket.url}/out"
    run = partial(make_store, source, store, storage_options=user.options)
    run(shard_size=3)
    bucket.fs.rm_file(f"{store}/shards/1/c.0")
    assert "shards/1/c.0 is missing" in command(capsys, "verify", store, *user.flags)[1]
    assert run(repair=True).repaired and samples(store, storage_options=user.options) == truth
    assert command(capsys, "export", store, f"{bucket.url}/tars", *user.flags)[0] == 0
    assert (
        make_store(f"{bucket.url}/tars/*.tar", tmp_path / "again", storage_options=user.options).images == 9
    )
    bucket.upload(write_photos(tmp_path / "more", 1, first=50), "in")
    assert run(append=True).added == 1 and run(overwrite=True).images == 10

    with pytest.raises(QmfdistError, match=r"/outer: access denied"):
        make_store(source, f"{store}er", storage_options=user.options)
    with pytest.raises(QmfdistError, match=r"/other: access denied"):
        make_store(f"{bucket.url}/other", tmp_path / "other", storage_options=user.options)


def test_a_file_that_may_not_be_read_is_not_taken_for_missing(bucket):
    folder = Location(f"{bucket.url}/in", allowed(bucket, "in", actions=["s3:PutObject"]).options)
    for ask in (Location.read, Location.stat):
        with pytest.raises(QmfdistError, match="access denied"):
            ask(folder / "cat/0000.png")
        with pytest.raises(MissingError):
            ask(folder / "cat/absent.png")


@contextmanager
def everywhere(**variables):
    """Set variables in this process and in the standing workers."""
    before = {name: os.environ[name] for name in variables}
    try:
        os.environ.update(variables)
        shared_client().run(lambda: os.environ.update(variables))
        yield
    finally:
        os.environ.update(before)
        shared_client().run(lambda: os.environ.update(before))


def test_standing_workers_and_an_open_dataset_take_up_a_rotated_key(bucket, truth, tmp_path):
    def issue():
        user = allowed(bucket, "in", "out")
        file.write_text(f"[default]\naws_access_key_id={user.key}\naws_secret_access_key={user.secret}\n")
        return user

    file, options = tmp_path / "credentials", {"endpoint_url": bucket.endpoint}
    run = partial(
        make_store, f"{bucket.url}/in", f"{bucket.url}/out", storage_options=options, overwrite=True
    )
    with everywhere(AWS_SHARED_CREDENTIALS_FILE=str(file)):
        old = issue()
        run()
        ds = qmfdist.open(f"{bucket.url}/out", options)
        shared_minio().remove_user(old)
        with pytest.raises(QmfdistError, match="refused the access key"):
            run()
        old = issue()
        assert run().shards_written == 9
        shared_minio().remove_user(old)
        issue()
        assert [(sample.name, sample.label, sample.encoded) for sample in ds] == truth


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"key": "nobody"}, "refused the access key"),
        ({"secret": "wrong-secret"}, "refused the secret key"),
        ({"key": None, "secret": None}, "no credentials found"),
        ({"colour": "red"}, "storage option is not known.*colour"),
    ],
)
def test_a_wrong_option_is_named(bucket, tmp_path, wrong, message):
    with pytest.raises(QmfdistError, match=message):
        make_store(f"{bucket.url}/in", tmp_path / "out", storage_options=bucket.options | wrong)


def test_a_librarys_own_fault_is_not_blamed_on_the_options(bucket):
    with pytest.raises(QmfdistError) as caught:
        Location(bucket.url, bucket.options).retry(lambda: (lambda: 0)(max_concurrency=1))
    assert "storage option" not in str(caught.value)


@pytest.mark.parametrize("fate", [501, "ignored"])
def test_a_server_with_no_exclusive_writes_is_a_warning(src, truth, fate):
    if fate == "ignored":  # MinIO would see that a signed header is gone
        pytest.importorskip("moto")
    bucket = new_bucket(shared_minio().endpoint if fate == 501 else None)
    with FlakyProxy(bucket.endpoint) as proxy:
        store, options = f"{bucket.url}/out", bucket.options | {"endpoint_url": proxy.endpoint}
        run = partial(make_store, src, store, storage_options=options, shard_size=3, overwrite=True)
        proxy.conditional = fate
        for _ in ("new", "existing"):
            with pytest.warns(UserWarning, match="only one job at a time") as caught:
                run()
            assert len(caught) == 1 and samples(store, storage_options=options) == truth
        assert sum(each == fate for *_, each in proxy.requests) <= 3  # the workers do not ask again
        proxy.conditional = None
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            run()


def test_a_read_is_one_signed_request_that_s3fs_never_sees(bucket, monkeypatch):
    root, data = Location(bucket.url, bucket.options), bytes(range(40))
    letters = st.sampled_from("ab +%2?#&=é中[]~*'\"(:;@,")

    @given(st.text(letters, min_size=1, max_size=8), st.integers(0, 39), st.none() | st.integers(0, 50))
    def check(name, start, end):
        bucket.fs.call_s3("put_object", Bucket=bucket.name, Key=f"odd/{name}", Body=data)
        assert (root / f"odd/{name}").read(start, end) == data[start:end]

    monkeypatch.setattr(root.fs, "call_s3", None)
    check()


def test_the_short_cut_gives_way_to_s3fs(bucket):
    bucket.fs.pipe_file(f"{bucket.name}/file", b"0123456789")
    with FlakyProxy(bucket.endpoint) as proxy:
        file = Location(f"{bucket.url}/file", bucket.options | {"endpoint_url": proxy.endpoint})
        fates = iter([400, None] * 3)  # as if the bucket were in another region, which s3fs finds
        proxy.fault = lambda *_: next(fates, None)
        assert [file.read(2, 5) for _ in range(5)] == [b"234"] * 5 and len(proxy.requests) == 8
        assert file.read(10, 12) == b""
        assert file.read_version(file.stat().version) == b"0123456789" and file.read_version("other") is None


@pytest.fixture
def gcs(tmp_path):
    """The storage options of an emulator of Google Cloud Storage, which has the bucket `data`."""
    pytest.importorskip("gcsfs")
    port = free_port()
    code = (
        "import sys; from gcp_storage_emulator.server import create_server;"
        f"create_server('127.0.0.1', {port}, in_memory=True, default_bucket='data').start(); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, cwd=tmp_path) as server:
        try:
            wait_until(lambda: listening(port))
            yield {"endpoint_url": f"http://127.0.0.1:{port}", "token": "anon", "project": "test"}
        finally:
            server.kill()


@pytest.mark.filterwarnings("ignore:.*no exclusive writes")  # the emulator has none
def test_an_append_on_gcs_sees_what_another_process_has_added(gcs, src, truth):
    import gcsfs

    other, paths = gcsfs.GCSFileSystem(**gcs, skip_instance_cache=True), sorted(src.rglob("*.png"))
    for some, append in (paths[:6], False), (paths[6:], True):
        for path in some:
            other.pipe_file(f"data/in/{path.relative_to(src)}", path.read_bytes())
        summary = make_store(
            "gs://data/in", "gs://data/out", storage_options=gcs, append=append, shard_size=3
        )
        assert summary.added == len(some)
    assert samples("gs://data/out", storage_options=gcs) == truth


def test_a_back_end_with_a_cache_of_its_own_is_listed_afresh(tmp_path):
    import fsspec
    from fsspec.implementations.local import LocalFileSystem

    class Remembering(LocalFileSystem):
        protocol = "remembering"

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("remembering://")

        def find(self, path, **options):
            return self.dircache.setdefault(path, super().find(path, **options))

        def invalidate_cache(self, path=None):
            self.dircache.clear()

    fsspec.register_implementation("remembering", Remembering, clobber=True)
    files = Files(f"remembering://{tmp_path}")
    assert not dict(files.sizes())
    (tmp_path / "new").write_text("abc")
    assert dict(files.sizes()) == {"new": 3}


def test_two_buckets_with_equal_options_are_not_mixed_up():
    buckets = [new_bucket(shared_minio().endpoint) for _ in range(2)]
    for each in buckets:
        each.fs.pipe_file(f"{each.name}/file", each.name.encode())
    for each in buckets:
        assert Location(f"{each.url}/file", each.options).read() == each.name.encode()
