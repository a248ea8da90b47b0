"""Real services for tests, all on loopback. Import the fixtures that a test module needs."""

import os
import socket
import subprocess
import sys
import threading
import time
import uuid
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from qmfdist.cluster.settings import ClusterSettings

BIN = Path(sys.executable).parent
KEY, SECRET = "test-key", "test-secret-0123456789"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass(frozen=True)
class Bucket:
    """An empty bucket. `options` are storage options; `env` says the same in AWS's variables."""

    name: str
    endpoint: str

    @property
    def url(self):
        return f"s3://{self.name}"

    @property
    def options(self):
        return {"endpoint_url": self.endpoint, "key": KEY, "secret": SECRET}

    @property
    def flags(self):
        return [
            part for key, value in self.options.items() for part in ("--storage-option", f"{key}={value}")
        ]

    @property
    def env(self):
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    @property
    def fs(self):
        import s3fs

        return s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    def upload(self, folder, prefix):
        """Copy a local folder into the bucket, and return its URL."""
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        self.fs.pipe(
            {f"{self.name}/{prefix}/{path.relative_to(folder)}": path.read_bytes() for path in files}
        )
        return f"{self.url}/{prefix}"


@cache
def s3_endpoint():
    """Moto's server: one for each test process, started on first use and gone when that process is."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    port = free_port()
    code = (
        "import sys; from moto.server import ThreadedMotoServer as Server;"
        f"Server('127.0.0.1', {port}, verbose=False).start(); sys.stdin.read()"
    )
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    s3_endpoint.process = subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, **quiet)
    wait_until(lambda: listening(port))
    return f"http://127.0.0.1:{port}"


def new_bucket():
    made = Bucket(f"bucket-{uuid.uuid4().hex[:8]}", s3_endpoint())
    made.fs.mkdir(made.name)
    return made


@pytest.fixture
def bucket():
    return new_bucket()


@cache
def shared_client():
    """A Dask client with two worker processes: one for each test process, started on first use."""
    import atexit

    from qmfdist.cluster.client import connect

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    context = connect(ClusterSettings(workers=2))
    client = context.__enter__()._client
    atexit.register(context.__exit__, None, None, None)
    client.wait_for_workers(2)
    return client


@pytest.fixture(scope="session")
def client():
    """For `client=`. Its `scheduler.address` serves for `--scheduler`."""
    return shared_client()


@pytest.fixture(scope="session")
def cluster(client):
    from qmfdist.cluster.client import connect

    with connect(ClusterSettings(client=client)) as connected:
        yield connected


class FlakyProxy(ThreadingHTTPServer):
    """Stands in front of an S3 server, as a context manager.

    `fault(method, path)` picks each request's fate: None, an HTTP status, "drop" (no answer), "lost" (done,
    but no answer) or "cut" (half of the body). `requests` lists each as (method, path, fate).
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, upstream, fault=lambda method, path: None):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.upstream, self.fault, self.requests = upstream.removeprefix("http://"), fault, []
        self.endpoint = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that was killed is no news."""


class _Forward(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fate = self.server.fault(self.command, self.path)
        self.server.requests.append((self.command, self.path, fate))
        self.close_connection = True
        if isinstance(fate, int):
            self.send_error(fate)
            return
        if fate == "drop":
            return
        with closing(HTTPConnection(self.server.upstream)) as upstream:
            headers = {key: value for key, value in self.headers.items() if key != "Expect"}
            upstream.request(self.command, self.path, body, headers)
            answer = upstream.getresponse()
            data = answer.read()
        if fate != "lost":
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if fate == "cut" else data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, *_):
        pass
