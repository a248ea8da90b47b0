"""Real services for tests, all on loopback. Import the fixtures that a test module needs."""

import atexit
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cache
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path

import pytest

from qmfdist.cluster.settings import ClusterSettings

BIN = Path(sys.executable).parent
KEY, SECRET = "test-key", "test-secret-0123456789"
TOOLS = Path(__file__).resolve().parents[1] / ".tools"
"""Where `make services` installs."""

# No test, nor a process that one starts, may find the user's cloud keys or ask a metadata address for some.
for _name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "FSSPEC_"))]:
    del os.environ[_name]
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_CONFIG_FILE": os.devnull,
    "NO_GCE_CHECK": "true",
    "GCE_METADATA_HOST": "127.0.0.1:9",
    "GCE_METADATA_IP": "127.0.0.1:9",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # it would ask Google for a bucket's kind
}


def lacking(what):
    """Skip the test, unless the services are meant to be there, as in CI."""
    (pytest.fail if os.environ.get("REQUIRE_SERVICES") else pytest.skip)(f"needs {what}: run `make services`")


def program(name):
    return shutil.which(name, path=f"{TOOLS}/minio/bin:{os.environ['PATH']}:/usr/sbin") or lacking(name)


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
    key: str = KEY
    secret: str = SECRET

    @property
    def url(self):
        return f"s3://{self.name}"

    @property
    def options(self):
        return {"endpoint_url": self.endpoint, "key": self.key, "secret": self.secret}

    @property
    def flags(self):
        return [
            part for key, value in self.options.items() for part in ("--storage-option", f"{key}={value}")
        ]

    @property
    def env(self):
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": self.key,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_DEFAULT_REGION": "us-east-1",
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
    """Moto's server: one for each test process, started on first use and gone when that process is.

    The light environments of `make compatible` have no moto, and run the same tests against MinIO.
    """
    if not find_spec("moto"):
        return shared_minio().endpoint
    port = free_port()
    code = (
        "import sys; from moto.server import ThreadedMotoServer as Server;"
        f"Server('127.0.0.1', {port}, verbose=False).start(); sys.stdin.read()"
    )
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    s3_endpoint.process = subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, **quiet)
    wait_until(lambda: listening(port))
    return f"http://127.0.0.1:{port}"


class Minio:
    """A real S3 server, with users and policies. It keeps its objects under `folder`."""

    def __init__(self, folder):
        self.folder, self.port = Path(folder), free_port()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        self.start()

    def start(self):
        env = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(self.folder)}
        env |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "MINIO_CALLHOME_ENABLE": "off"}
        env |= {"MINIO_CI_CD": "on", "PATH": os.environ["PATH"]}  # it takes less memory so
        command = [program("minio"), "server", "--address", f"127.0.0.1:{self.port}", self.folder / "data"]
        self.process = subprocess.Popen(
            command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(self._ready)

    def _ready(self):
        assert self.process.poll() is None, "MinIO does not start"
        with suppress(OSError), closing(HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200

    def kill(self):
        self.process.kill()
        self.process.wait()

    def add_user(self, bucket, *statements):
        """The bucket as a new user sees it, who is allowed these statements of a policy and no more."""
        user = replace(bucket, key=f"user-{uuid.uuid4().hex[:8]}", secret=uuid.uuid4().hex)
        policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow"} | each for each in statements]}
        (file := self.folder / "policy.json").write_text(json.dumps(policy))
        self._admin("user", "add", "here", user.key, user.secret)
        self._admin("policy", "create", "here", user.key, file)
        self._admin("policy", "attach", "here", user.key, "--user", user.key)
        return user

    def remove_user(self, user):
        self._admin("user", "remove", "here", user.key)

    def _admin(self, *arguments):
        env = {"MC_HOST_here": f"http://{KEY}:{SECRET}@127.0.0.1:{self.port}", "HOME": str(self.folder)}
        command = [Path(program("minio")).with_name("mc"), "--quiet", "admin", *arguments]
        subprocess.run(command, env=env | {"PATH": os.environ["PATH"]}, check=True, stdout=subprocess.DEVNULL)


@cache
def shared_minio():
    """One for each test process, started on first use."""
    program("minio")
    server = Minio(tempfile.mkdtemp(prefix="minio-"))
    atexit.register(shutil.rmtree, server.folder, ignore_errors=True)
    atexit.register(server.kill)
    return server


def new_bucket(endpoint=None):
    made = Bucket(f"bucket-{uuid.uuid4().hex[:8]}", endpoint or s3_endpoint())
    made.fs.mkdir(made.name)
    return made


@pytest.fixture
def bucket():
    return new_bucket()


@cache
def shared_client():
    """A Dask client with two worker processes: one for each test process, started on first use."""
    from qmfdist.cluster.client import connect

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
    `conditional` is the fate of a write with If-None-Match: 501, or "ignored" to forward it without.
    """

    daemon_threads = True
    request_queue_size = 128
    conditional = None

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
        if "If-None-Match" in self.headers:
            fate = fate or self.server.conditional
        self.server.requests.append((self.command, self.path, fate))
        self.close_connection = True
        if isinstance(fate, int):
            self.send_error(fate)
            return
        if fate == "drop":
            return
        with closing(HTTPConnection(self.server.upstream)) as upstream:
            dropped = ("Expect", "If-None-Match") if fate == "ignored" else ("Expect",)
            headers = {key: value for key, value in self.headers.items() if key not in dropped}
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
