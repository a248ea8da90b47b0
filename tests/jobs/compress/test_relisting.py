"""A resumed job works from the listing that its store kept, while the source is listed again."""

import shutil
import threading
from functools import partial

import pytest
from PIL import Image
from services import new_bucket, shared_minio
from stores import contents, flip, make_store, photo, samples, shard_stamps, write_photos

import qmfdist
from qmfdist.jobs.compress import kept, relisting
from qmfdist.sources import Source, SourceChanged

pytestmark = pytest.mark.slow

IMAGES, SHARDS, KEPT = 24, 12, 3


class Stop(Exception):
    pass


def run(src, store, **options):
    return make_store(src, store, shard_size=2, **options)


def stop_at_the_end(stage, done, total, _):
    if stage == "compressing" and done == total:
        raise Stop


def interrupt(src, store, first=0, **options):
    """Stop a job when all its shards are written, and leave only the first few."""
    with pytest.raises(Stop):
        run(src, store, progress=stop_at_the_end, **options)
    for number in shard_stamps(store):
        if number >= first + KEPT:
            shutil.rmtree(store / f"shards/{number}")


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "_PACK_BYTES", 300)
    src, store = write_photos(tmp_path / "in", IMAGES), tmp_path / "out.zarr"
    interrupt(src, store)
    assert len(list((store / ".listing").iterdir())) > 3
    return src, store


@pytest.fixture
def slow_listing(monkeypatch):
    """A listing ends only when the job has nothing else to do. Gives the shards that are there by then."""
    seen, idle, scan, build = [], threading.Event(), Source.scan, relisting._build

    def late(source, **keywords):
        if threading.current_thread().name == "qmfdist-listing":
            assert idle.wait(120)
            seen.append(len(shard_stamps(keywords["store"])))
        return scan(source, **keywords)

    def building(*arguments):
        try:
            build(*arguments)
        finally:
            idle.set()

    monkeypatch.setattr(Source, "scan", late)
    monkeypatch.setattr(relisting, "_build", building)
    monkeypatch.setattr(relisting, "GRACE", 0)
    return seen


def assert_as_if_undisturbed(src, store):
    run(src, fresh := store.with_name("fresh.zarr"))
    assert contents(store) == contents(fresh) and not (store / ".listing").exists()


def test_shards_are_built_before_the_listing_ends(job, slow_listing):
    before, reports = shard_stamps(job[1]), []
    summary = run(*job, progress=lambda *report: reports.append(report))
    assert slow_listing == [SHARDS] and before.items() <= shard_stamps(job[1]).items()
    assert (summary.shards_written, summary.added) == (SHARDS - KEPT, IMAGES - 2 * KEPT)
    assert reports[0] == ("compressing", 2 * KEPT, IMAGES, 2 * KEPT)
    assert_as_if_undisturbed(*job)


def test_an_append_resumes_in_the_same_way(tmp_path, slow_listing):
    src, store = write_photos(tmp_path / "in", 4), tmp_path / "out.zarr"
    run(src, store)
    interrupt(write_photos(src, IMAGES - 4, first=4), store, first=2, append=True)
    assert run(src, store, append=True).shards_written == SHARDS - 2 - KEPT
    assert slow_listing == [SHARDS] and len(samples(store)) == IMAGES


CHANGES = {
    "a new file": lambda src: write_photos(src, 1, first=99),
    "a stored file changes": lambda src: Image.fromarray(photo(99)).save(src / "cat/0000.png"),
    "a later file changes": lambda src: Image.fromarray(photo(99)).save(src / "eel/0005.png"),
    "a later file goes": lambda src: (src / "eel/0005.png").unlink(),
    "a caption appears": lambda src: (src / "eel/0005.txt").write_text("An eel."),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_source_is_refused_all_the_same(job, slow_listing, change):
    CHANGES[change](job[0])
    with pytest.raises(SourceChanged, match="has changed since the job"):
        run(*job)
    assert slow_listing[0] > KEPT
    with pytest.raises(qmfdist.QmfdistError, match="unfinished"):
        qmfdist.open(job[1])


def test_an_append_keeps_nothing_that_was_built_from_the_old_listing(job, slow_listing):
    CHANGES["a caption appears"](job[0])
    summary = run(*job, append=True)
    assert slow_listing == [SHARDS] and (summary.images, summary.changed) == (IMAGES, 0)
    assert qmfdist.open(job[1])["eel/0005.png"].fields["txt"] == "An eel."


def test_nor_does_an_append_that_follows_the_refusal(job, slow_listing):
    CHANGES["a caption appears"](job[0])
    with pytest.raises(SourceChanged, match="--append"):
        run(*job)
    summary = run(*job, append=True)
    assert slow_listing[0] == SHARDS and (summary.images, summary.changed) == (IMAGES, 0)
    assert qmfdist.open(job[1])["eel/0005.png"].fields["txt"] == "An eel."


def test_shards_are_built_before_the_listing_ends_on_minio(tmp_path, monkeypatch):
    bucket, build, built = new_bucket(shared_minio().endpoint), relisting._build, threading.Event()
    src = bucket.upload(write_photos(tmp_path / "in", IMAGES), "in")
    job = partial(run, src, f"{bucket.url}/out", storage_options=bucket.options)
    with pytest.raises(Stop):
        job(progress=stop_at_the_end)
    bucket.fs.rm([f"{bucket.name}/out/shards/{number}" for number in range(KEPT, SHARDS)], recursive=True)
    scan = Source.scan
    monkeypatch.setattr(
        Source, "scan", lambda source, **keywords: built.wait(120) and scan(source, **keywords)
    )
    monkeypatch.setattr(relisting, "_build", lambda *arguments: (build(*arguments), built.set()))
    assert job().shards_written == SHARDS - KEPT and not bucket.fs.find(f"{bucket.name}/out/.listing")
    run(tmp_path / "in", tmp_path / "local.zarr")
    stored = qmfdist.open(f"{bucket.url}/out", storage_options=bucket.options)
    assert [each.encoded for each in stored] == [
        each.encoded for each in qmfdist.open(tmp_path / "local.zarr")
    ]


def test_an_overwrite_starts_again(job, slow_listing):
    CHANGES["a later file changes"](job[0])
    run(*job, overwrite=True)
    assert_as_if_undisturbed(*job)


def test_a_damaged_listing_is_used_as_far_as_it_is_whole(job, slow_listing):
    last = max(int(path.name) for path in (job[1] / ".listing").glob("[0-9]*"))
    flip(job[1] / f".listing/{last}", -5)
    assert run(*job).shards_written == SHARDS - KEPT and slow_listing == [last]
    assert_as_if_undisturbed(*job)


def test_the_listing_of_a_source_that_has_moved_is_not_used(job, slow_listing):
    assert run(job[0].rename(job[0].with_name("moved")), job[1]).images == IMAGES
    assert not slow_listing and not (job[1] / ".listing").exists()


@pytest.mark.parametrize(
    ("host", "is_secret"), [("user:hunter2@host", True), ("token@host", True), ("host", False)]
)
def test_a_listing_with_a_password_is_not_kept(host, is_secret):
    listing = qmfdist.sources.Listing(
        [("a@b.png", None, 1, "", f"https://{host}/a@b.png", (), None, ())], (), ()
    )
    assert listing.has_secrets == is_secret
