# ruff: noqa: F811
"""Each file of deploy/ against its schema, and its own commands run as processes on loopback."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from importlib.metadata import distribution
from pathlib import Path
from threading import Event

import dockerfile
import jsonschema
import psutil
import pytest
import yaml
from distributed import Client
from services import BIN, FlakyProxy, bucket, free_port, listening, wait_until  # noqa: F401
from stores import make_store, samples, write_photos

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
DASKJOB = yaml.safe_load((DEPLOY / "daskjob.yaml").read_text())
DOCKERFILE = dockerfile.parse_file(str(DEPLOY / "Dockerfile"))
COUNT = 24
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp("photos"), COUNT, classes=[""])


@pytest.fixture(scope="module")
def expected(photos, tmp_path_factory):
    make_store(photos, store := tmp_path_factory.mktemp("expected") / "store", codec="qmf")
    return samples(store)


@pytest.fixture
def start(tmp_path_factory):
    """Start a command in an empty folder of its own, as in a container. It ends with the test."""

    def stop(process):
        if process.poll() is None:
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                each.kill()

    def started(command, env=None, **options):
        folder = options.pop("cwd", None) or tmp_path_factory.mktemp("container")
        own = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "TMPDIR": str(folder),
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        env = os.environ | own | {"OMP_NUM_THREADS": "1"} | (env or {})
        command = shlex.split(command) if isinstance(command, str) else list(map(str, command))
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=env, text=True, **options))
        stack.callback(stop, process)
        return process

    with ExitStack() as stack:
        yield started


def localised(value, changes):
    text = json.dumps(value)
    for old, new in changes.items():
        text = text.replace(old, str(new))
    return json.loads(text)


def addresses(process):
    return {
        each.laddr.ip for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"
    }


def shipped(package, name):
    return next(file for file in distribution(package).files if file.match(name)).read_text()


def closed(schema):
    """Kubernetes drops a field that its schema does not name, so a misspelt one must fail here."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return (
        {"additionalProperties": False} | inner
        if schema.get("type") == "object" and "properties" in schema
        else inner
    )


def test_the_files_fit_their_schemas():
    jsonschema.validate(COMPOSE, json.loads(shipped("check-jsonschema", "vendor/compose-spec.json")))
    (version,) = yaml.load(shipped("dask-kubernetes", "crds/daskjob.yaml"), yaml.CSafeLoader)["spec"][
        "versions"
    ]
    assert DASKJOB["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(DASKJOB["spec"])
    assert not validator.is_valid(localised(DASKJOB["spec"], {"volumeMounts": "volumeMount"}))
    assert DASKJOB["spec"]["job"]["spec"]["restartPolicy"] == "Never"


def test_no_scheduler_is_exposed():
    for name, service in COMPOSE["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        if name != "s3":
            assert "ports" not in service
            assert all(COMPOSE["networks"][network].get("internal") for network in service["networks"])
    assert DASKJOB["spec"]["cluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"


def test_the_dockerfiles_commands(start, tmp_path):
    steps = [(step.cmd.upper(), step.value) for step in DOCKERFILE]
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for *sources, target in (value for name, value in steps if name == "COPY"):
        for source in sources:
            assert f"!{source}" in allowed
            if (ROOT / source).is_dir():
                shutil.copytree(
                    ROOT / source, tmp_path / target, ignore=shutil.ignore_patterns("__pycache__")
                )
            else:
                shutil.copy(ROOT / source, tmp_path / target)
    install, _, precompile = (value[0] for name, value in steps if name == "RUN")
    assert steps.index(("USER", ("1000",))) < steps.index(("RUN", (precompile,)))
    assert ("ARG", ('EXTRAS=""',)) in steps

    # The dependencies are this environment's. pip reads 0 here as "no isolation".
    offline = {"PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_NO_COMPILE": "0"}
    assert (
        start(["sh", "-c", install], offline | {"PIP_TARGET": str(tmp_path / "site")}, cwd=tmp_path).wait()
        == 0
    )
    modules = {path.relative_to(tmp_path) for path in (tmp_path / "qmfdist").rglob("*.py")}
    assert not [module for module in modules if not (tmp_path / "site" / module).exists()]
    assert start(dict(steps)["CMD"], {"PYTHONPATH": str(tmp_path / "site")}).wait() == 0
    assert start(["sh", "-c", precompile]).wait() == 0


def test_nothing_is_left_to_compile_after_precompiling(start):
    code = """
import gc, numba, numpy, qmfdist
from qmfdist.jobs.precompile import precompile

def compiled():
    return sum(len(o.signatures) for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher)

precompile()
before = compiled()
for shape in (1, 1, 3), (130, 75, 3):
    for codec in "qmf", "qmf-paper":
        for quality in 0, 50, 90:
            pixels = numpy.random.default_rng(1).integers(0, 256, shape, numpy.uint8)
            qmfdist.decode(qmfdist.encode(pixels, codec, quality=quality))
assert 0 < before == compiled()
"""
    assert start([sys.executable, "-c", code]).wait() == 0


def test_the_compose_files_commands(start, photos, expected):
    s3_port, port = free_port(), free_port()
    changes = {"8786": port, "9000": s3_port, "/images s3": f"{photos} s3"}
    changes |= {"0.0.0.0": "127.0.0.1", "eth0": LOOPBACK, "--host scheduler": "--host 127.0.0.1"}
    services = localised(COMPOSE["services"], changes | {"//scheduler": "//127.0.0.1", "//s3": "//127.0.0.1"})

    def up(name):
        service = services[name]
        return start(service.get("command") or service["entrypoint"], service.get("environment"))

    _, scheduler, worker = map(up, ("s3", "scheduler", "worker"))
    wait_until(lambda: listening(s3_port))
    assert start(services["s3"]["healthcheck"]["test"][1:]).wait() == 0
    assert up("bucket").wait() == 0 and up("job").wait() == 0
    assert addresses(scheduler) == addresses(worker) == {"127.0.0.1"}
    options = {"endpoint_url": f"http://127.0.0.1:{s3_port}", "key": "example", "secret": "example"}
    assert samples("s3://stores/images.zarr", storage_options=options) == expected


class Gate:
    """Holds back reads of the source after the first few, until it is opened."""

    def __init__(self):
        self.reads, self.reached, self.open = 0, Event(), Event()

    def __call__(self, method, path):
        if method == "GET" and path.endswith(".png"):
            self.reads += 1
            if self.reads > COUNT // 2:
                self.reached.set()
                self.open.wait(200)


def test_the_daskjobs_commands_and_an_audit_over_tls_while_workers_come_and_go(
    start,
    bucket,
    photos,
    expected,
    tmp_path,
):
    bucket.upload(photos, "images")
    assert start([DEPLOY / "make-certificates.sh", tmp_path / "tls"]).wait() == 0
    assert (tmp_path / "tls/member.pem").stat().st_mode & 0o077 == 0
    changes = {"qmfdist-scheduler": "127.0.0.1", "8786": (port := free_port()), "/etc/qmfdist": tmp_path}
    spec = localised(DASKJOB["spec"], changes | {"my-bucket": bucket.name})
    pods = {"job": spec["job"], **spec["cluster"]["spec"]}

    def pod(role, name="", args=None, **options):
        """What the operator and the kubelet do: add variables, and put their values in the arguments."""
        (container,) = pods[role]["spec"]["containers"]
        env = {entry["name"]: entry.get("value", "127.0.0.1") for entry in container["env"]}
        env |= {"DASK_WORKER_NAME": name}
        if "envFrom" in container:
            env |= bucket.env | {"AWS_ENDPOINT_URL": proxy.endpoint}
        args = [re.sub(r"\$\((\w+)\)", lambda match: env[match[1]], arg) for arg in args or container["args"]]
        return start(args, env, **options)

    def replace(worker, name, leave):
        """In mid-job, one worker leaves and another joins."""
        gate = proxy.fault
        assert gate.reached.wait(200)
        assert addresses(worker) == {"127.0.0.1"}
        leave(worker)
        gate.open.set()
        return pod("worker", name)

    with FlakyProxy(bucket.endpoint, Gate()) as proxy:
        scheduler, worker = pod("scheduler"), pod("worker", "first")
        job = pod("job")
        worker = replace(worker, "second", subprocess.Popen.terminate)
        assert job.wait() == 0
        store = f"{bucket.url}/images.zarr"
        assert samples(store, storage_options=bucket.options) == expected

        proxy.fault = Gate()
        command = ["qmfdist", "audit", store, "--json", "--scheduler=$(DASK_SCHEDULER_ADDRESS)"]
        audit = pod("job", args=command, stdout=subprocess.PIPE)
        replace(worker, "third", subprocess.Popen.kill)
        report = json.loads(audit.communicate()[0])
        assert report["images"] == COUNT and report["agreement"] > 0.25

    assert addresses(scheduler) == {"127.0.0.1"}
    with pytest.raises(OSError):
        Client(f"tcp://127.0.0.1:{port}", timeout=0.5)
