"""However a folder is served and its listing shared out, the files and their order are the same."""

import os
import pickle
import random
import threading
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote_plus, urlsplit

import pytest
from archives import contents, png, tar, write
from services import new_bucket, shared_minio

from qmfdist import QmfdistError
from qmfdist.sources import Source
from qmfdist.sources.containers import bucket_pages, buckets, folders
from qmfdist.sources.containers.walk import Walker
from qmfdist.storage import filesystem
from qmfdist.storage.filesystem import Location, PassingError


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler, bind_and_activate=False) as server:
        server.request_queue_size, server.url = 128, None
        server.server_bind()
        server.server_activate()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


class Lister(BaseHTTPRequestHandler):
    """Lists the server's `keys` as S3 does, but in its `order`, and 20 to a page."""

    def do_GET(self):
        query, order = dict(parse_qsl(urlsplit(self.path).query)), self.server.order
        self.server.requests.append(query)
        if "start-after" in query and self.server.start_after == "refused":
            self.send_error(400)
            return
        prefix, after = query.get("prefix", ""), query.get("start-after", "")
        after = "" if self.server.start_after == "ignored" else after
        start, after = query.get("continuation-token", f"0 {after}").split(" ", 1)
        found = {}
        for key in self.server.keys:
            if key.startswith(prefix) and (not after or order(key) > order(after)):
                cut = key.find("/", len(prefix)) + 1 if "delimiter" in query else 0
                found[key[:cut] or key] = bool(cut)
        end = int(start) + min(int(query.get("max-keys", 20)), 20)
        body = "".join(
            f"<CommonPrefixes><Prefix>{quote_plus(key)}</Prefix></CommonPrefixes>"
            if is_folder
            else f'<Contents><Key>{quote_plus(key)}</Key><ETag>"v"</ETag><Size>{len(key)}</Size></Contents>'
            for key, is_folder in list(found.items())[int(start) : end]
        )
        if end < len(found):
            token = f"<NextContinuationToken>{end} {after}</NextContinuationToken>"
            body += "<IsTruncated>true</IsTruncated>" + token * (self.server.start_after != "version 1")
        page = (
            '<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
            f"<KeyCount>{len(found)}</KeyCount><EncodingType>url</EncodingType>{body}</ListBucketResult>"
        )
        self.send_response(200)
        self.end_headers()
        self.wfile.write(page.encode())

    def do_HEAD(self):
        self.send_error(404)

    def log_message(self, *_):
        pass


def depth_first(key):
    return key.split("/")


@pytest.fixture(scope="module")
def lister():
    with serving(Lister) as server:
        yield server


@pytest.fixture
def served(lister, monkeypatch):
    for name, value in {"_FIRST_KEYS": 40, "_RANGE_KEYS": 30, "_MOST_KEYS": 60, "_GUESSES": 4}.items():
        monkeypatch.setattr(buckets, name, value)

    def serve(keys, order=str, start_after="obeyed", src="s3://bucket"):
        lister.keys, lister.order, lister.start_after = sorted(keys, key=order), order, start_after
        lister.requests = []
        return Source.parse(src, storage_options={"endpoint_url": lister.url, "key": "a", "secret": "b"})

    return serve


def elsewhere(function, tasks):
    """As workers do, it gets all by pickle."""
    return [pickle.loads(pickle.dumps(function))(task) for task in pickle.loads(pickle.dumps(tasks))]


def random_keys(seed):
    draw = random.Random(seed)
    parts = ["a", "a-b", "a b", "a+", "é", "%41", "b", "ab", "0", "10", "9", "z.z", "\U0001f600"]
    paths = ("/".join(draw.choices(parts, k=draw.randint(1, 3))) for _ in range(400))
    return {f"{path}{draw.randrange(5)}.jpg" for path in paths}


SHAPES = {
    "class folders": [f"train/n{c * 37:03}/{n}.jpg" for c in range(30) for n in range(14)],
    "one counted folder": [f"val/img_{n:06}.jpg" for n in range(420)],
    "hashes": [f"{random.Random(n).getrandbits(64):016x}.jpg" for n in range(420)],
    "a folder for each": [f"{n}/a.jpg" for n in range(420)],
    "splits": [f"{split}/{n % k}/{n}.jpg" for split, k in (("a", 1), ("b", 9), ("c", 2)) for n in range(140)],
    **{f"random {seed}": random_keys(seed) for seed in range(3)},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ranges_of_a_bucket_join_into_its_listing(served, lister, shape):
    source = served(keys := SHAPES[shape])
    rows = list(Walker(elsewhere).rows(Location(source.urls[0], source.options)))
    assert rows == [(key, (len(key), "v")) for key in sorted(keys)]
    pages, starts = len(keys) / 20, {query.get("start-after") for query in lister.requests}
    assert len(starts) > pages / 4 and len(lister.requests) < 5 * pages


def entry(key="a.jpg", tag="&quot;v&quot;"):
    return f"<Contents><Key>{key}</Key><ETag>{tag}</ETag><Owner><ID>7</ID></Owner><Size>5</Size></Contents>"


TOKEN = "<NextContinuationToken>t</NextContinuationToken>"


@pytest.mark.parametrize(
    ("body", "keys"),
    [
        (entry("a+&amp;&#233;%41") + "\n " + entry("b", "&#34;v&#34;") + TOKEN, ["a+&é%41", "b"]),
        (entry("a+%2B%C3%A9", "v") + "<EncodingType>url</EncodingType>" + TOKEN, ["a +é"]),
        (entry() + TOKEN + entry(), None),
        (entry() + entry(tag=""), None),
        (entry("<![CDATA[a]]>"), None),
        (f"<!-- {entry()} -->", None),
        ("", None),
    ],
)
def test_keys_are_cut_out_of_a_plain_answer_only(body, keys):
    answer, taken = {"status_code": 200, "body": f"<R>{body}</R>".encode()}, {}
    context = copy_context()
    context.run(bucket_pages._asked_here.set, True)
    context.run(bucket_pages._take_contents, answer, taken)
    assert list(taken.values()) == ([(keys, [(5, "v")] * len(keys))] if keys else [])
    assert (TOKEN if keys else body).encode() in answer["body"]


@pytest.mark.parametrize("pattern", ["a*", "a/*.jpg", "*.jpg", "a/**/*.jpg"])
def test_patterns_in_a_bucket_match_as_in_a_folder(served, pattern, tmp_path):
    keys = random_keys(0) | {f"{folder}a{n}.jpg" for folder in ("", "a/") for n in range(90)}
    local = Source.parse(f"{write(tmp_path, dict.fromkeys(keys, b'x'))}/{pattern}").scan()
    remote = served(keys, src=f"s3://bucket/{pattern}").scan()
    assert [item.name for item in remote] == [item.name for item in local]


LATE = [f"{folder}/{n:03}.jpg" for folder in ("0", "a", "a-b", "b") for n in range(100)]


@pytest.mark.parametrize("keys", [["a/1.jpg", "a-b/1.jpg", "a.jpg"], LATE, random_keys(0)], ids=len)
def test_a_server_that_lists_depth_first_gives_the_same_order(served, keys):
    source = served(keys, depth_first)
    assert [item.name for item in source.scan()] == sorted(keys) != sorted(keys, key=depth_first)
    # A store of format 1 has the server's order, and must get it again.
    assert [item.name for item in source.for_format(1).scan()] == sorted(keys, key=depth_first)


@pytest.mark.parametrize("start_after", ["ignored", "refused"])
def test_a_server_that_cannot_start_at_a_key(served, start_after):
    assert [item.name for item in served(LATE, str, start_after).scan()] == sorted(LATE)


def test_a_listing_that_is_cut_short_is_an_error(served):
    with pytest.raises(QmfdistError, match="cut its listing short"):
        served(LATE, str, "version 1").scan()


def test_ranges_join_on_minio(served):
    """`served` makes the ranges short. The driver lists a whole page first, so there must be more keys."""
    bucket, keys = new_bucket(shared_minio().endpoint), [f"in/{n % 40:02}/{n}.jpg" for n in range(1200)]
    bucket.fs.pipe({f"{bucket.name}/{key}": b"x" for key in keys})
    tasks = []
    walker = Walker(lambda function, some: tasks.extend(some) or elsewhere(function, some))
    assert [name for name, _ in walker.rows(Location(bucket.url, bucket.options))] == sorted(keys)
    assert sum(map(len, tasks)) > 1


def test_a_gap_between_two_ranges_is_noticed(served, monkeypatch):
    """On this server a range that starts after `a-b/` misses `a/`, though each range is in order."""
    monkeypatch.setattr(buckets, "_cuts", lambda *_: ["a-b/"])
    keys = [f"0/{n:03}.jpg" for n in range(50)] + ["a/1.jpg", "a-b/1.jpg"]
    assert [item.name for item in served(keys, depth_first).scan()] == sorted(keys)


@pytest.mark.parametrize("seed", range(3))
def test_workers_walk_a_folder_as_the_driver_does(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_TASK_ROWS", 12)
    monkeypatch.setattr(folders, "_MOST_ROWS", 25)
    top = write(tmp_path / "in", dict.fromkeys([*random_keys(seed), "b/.git/a.jpg"], b"x"))
    (top / "b/empty").mkdir()
    os.mkfifo(top / "b/pipe.jpg")
    for name, target in {"é/zz": top / "é", "b/up": tmp_path, "b/top": top, "b/dead.jpg": "gone"}.items():
        (top / name).symlink_to(target)
    tasks = []
    shared = Walker(lambda function, some: tasks.extend(some) or elsewhere(function, some))
    for depth in (None, 2):
        assert list(shared.rows(Location(str(top)), "", depth)) == list(
            Walker().rows(Location(str(top)), "", depth)
        )
    assert len(tasks) > 10


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_a_folder_on_a_web_server(tmp_path):
    names = ["a-b/x.png", "a/1.png", "a/é +%20#?.png", "b c/deep/1.png"]
    top = write(
        tmp_path / "in", {name: png(n) for n, name in enumerate(names)} | {"a/1.txt": b"A", "LICENSE": b"B"}
    )
    write(tmp_path / "tars", {"cat.tar": tar({"1.png": png(0)})})
    (tmp_path / "in/empty").mkdir()
    with serving(partial(Quiet, directory=tmp_path)) as server:
        for src in ("in", "in/", "in/a", "in/*/*.png", "in/{a,a-b}", "tars"):
            assert list(contents(f"{server.url}/{src}").items()) == list(
                contents(f"{tmp_path}/{src}").items()
            )
        listing = Source.parse(f"{server.url}/in").scan()
        assert listing.fields == {"txt": 1} and [row[0] for row in listing.attachments] == ["LICENSE"]

        (top / "a/index.html").write_text("<p>Welcome</p>")
        with pytest.raises(QmfdistError, match="in/a/ is a web page, not the index of a folder"):
            contents(f"{server.url}/in")
        with pytest.raises(QmfdistError, match=r"no images found .* It is a web page"):
            contents(f"{server.url}/in/a")


@pytest.mark.parametrize("fault", ["drop", 503])
def test_a_failing_web_server_is_not_taken_for_a_missing_file(tmp_path, monkeypatch, fault):
    class Failing(Quiet):
        def send_head(self):
            if self.path != "/a.txt":
                return super().send_head()
            return None if fault == "drop" else self.send_error(fault)

    monkeypatch.setattr(filesystem, "FIRST_PAUSE", 0.001)
    write(tmp_path, {"a.png": png(0), "a.txt": b"A"})
    with (
        serving(partial(Failing, directory=tmp_path)) as server,
        pytest.raises(PassingError, match=r"a\.txt"),
    ):
        Source.parse(server.url).scan()


def test_a_change_of_the_same_size_shows_on_a_web_server(tmp_path):
    write(tmp_path, {"a.png": png(0), "b.tar": tar({"1.png": png(1)})})
    with serving(partial(Quiet, directory=tmp_path)) as server:
        source, released = Source.parse(server.url), Source.parse(f"{server.url}/b.tar").for_format(1)
        before = source.scan().digest
        os.utime(tmp_path / "a.png", (1e9, 1e9))
        assert source.scan().digest != before
        [item] = released.scan()
        assert item.version == "" and list(released.read([item])) == [png(1)]


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://token@host/a.tar", "https://host/a.tar"),
        ("https://host/a.tar?Zm9vYmFyYmF6cXV4", "https://host/a.tar"),
        ("https://host/a.tar?key=1", "https://host/a.tar"),
        ("https://host/img?.png", "https://host/img?.png"),
        ("abfs://container@account/a", "abfs://container@account/a"),
    ],
)
def test_a_token_in_a_url_is_never_shown(url, shown):
    assert str(Location(url)) == shown


def test_only_a_dropped_connection_is_kept_out_of_the_log(caplog):
    import aiohttp

    loop = Location("http://127.0.0.1:9/a.png").fs.loop
    for error in (aiohttp.ClientConnectionResetError("closing transport"), ValueError("a bug")):
        loop.call_exception_handler({"message": "never retrieved", "exception": error})
    assert [str(record.exc_info[1]) for record in caplog.records] == ["a bug"]
