"""The released surface, where it needs a cluster or a model."""

import shutil
import signal
import subprocess
import sys

import pytest
from distributed import LocalCluster
from PIL import Image
from released.surface import check_run, lay_out, promised
from services import shared_client, wait_until
from stores import command, make_store, write_photos
from tiny_models import COLOURS, Strongest, as_tensor, export, write_tinted

import qmfdist

pytestmark = pytest.mark.slow


class FirstPixel(Strongest):
    def forward(self, images):
        return super().forward(images[..., :1, :1])


def lay_out_tinted(folder):
    """A source that a tiny model classifies, and a store so coarse that it loses right answers."""
    write_tinted(folder / "tinted", 24)
    make_store(folder / "tinted", folder / "tinted.zarr", quality=1)
    export(Strongest(), folder / "model.pt2")
    rows = [f"{path.name},{COLOURS.index(path.parent.name)}\n" for path in folder.glob("tinted/*/*.png")]
    (folder / "labels.csv").write_text("".join(sorted(rows)))
    (folder / "classes.txt").write_text("\n".join(COLOURS))
    # JPEG halves the colour at every quality, so it loses this one red pixel and keeps no budget.
    export(FirstPixel(), folder / "pixel.pt2")
    (folder / "specks").mkdir()
    for number in range(8):
        image = Image.new("RGB", (32, 32), (0, 0, 255 - number))
        image.putpixel((0, 0), (255, 0, 0))
        image.save(folder / "specks" / f"{number}.png")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    lay_out(folder)
    lay_out_tinted(folder)
    return folder


@pytest.fixture
def here(files, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "here"))


@promised("job_runs")
def test_a_command_gives_what_it_gave(name, promise, here, capsys):
    check_run(capsys, promise, scheduler=shared_client().scheduler.address)


@pytest.mark.parametrize("line", ["audit tinted.zarr", "tune tinted --codec jpeg --max-drop 50"])
def test_a_command_classifies_in_float32_by_default(line, here, capsys):
    flags = ["--model", "model.pt2", "--scheduler", shared_client().scheduler.address, "--json"]
    assert command(capsys, *line.split(), *flags)[1]["precision"] == "float32"


def call(promise):
    """A value such as `<client>` stands for an object, which JSON cannot hold."""
    stages = []
    objects = {
        "<client>": shared_client(),
        "<scheduler>": shared_client().scheduler.address,
        "<module>": Strongest(),
        "<preprocess>": as_tensor,
        "<progress>": lambda *report: stages.append(report),
    }
    keywords = {key: objects.get(str(value), value) for key, value in promise["keywords"].items()}
    return getattr(qmfdist, promise["function"])(*promise["arguments"], **keywords), stages


@promised("calls")
def test_a_function_takes_its_keywords_and_gives_its_result(name, promise, here):
    if "first" in promise:
        call(promise["first"])
    result, stages = call(promise)
    assert [each for each in promise["attributes"] if not hasattr(result, each)] == []
    assert {each: getattr(result, each) for each in promise["values"]} == promise["values"]
    assert set(promise["json"]) <= set(result.to_json())
    assert sorted({len(report) for report in stages}) == promise["progress_arguments"]


@promised("signals")
def test_a_signal_gives_its_exit_code(name, promise, tmp_path):
    """The job waits for a worker that never comes, so it cannot end before the signal."""
    options = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    # A shell's background job ignores Ctrl-C, and so would its children.
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from qmfdist_cli.main import main; main()"
    )
    with LocalCluster(**options) as cluster:
        arguments = ["compress", write_photos(tmp_path / "in", 2), tmp_path / "out", "--codec", "jpeg"]
        job = subprocess.Popen(
            [sys.executable, "-c", code, *arguments, "--scheduler", cluster.scheduler_address]
        )
        try:
            wait_until(
                lambda: (
                    job.poll() is not None
                    or any(key.startswith("Client") for key in list(cluster.scheduler.clients))
                )
            )
            job.send_signal(getattr(signal, name))
            ended = job.wait(60)
        finally:
            job.kill()
    assert (128 - ended if ended < 0 else ended) == promise  # as a shell reports it
