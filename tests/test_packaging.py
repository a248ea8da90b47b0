"""The project as it is installed: what a wheel holds, and what each use of it imports."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from stores import write_photos

import qmfdist

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[1]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]


def run(*command, cwd=None):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The work tree's sources in a repository of their own, so that building leaves nothing here."""
    folder = tmp_path_factory.mktemp("clone")
    for name in ("qmfdist", "cli"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-verify", "-m", "Sources"]):
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, clone)  # by way of an sdist
    return next(folder.glob("*.whl"))


def install(folder, requirement):
    """A new environment with this environment's dependencies, less torch and the editable checkout."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("torch", "transformers", "safetensors", "qmfdist", "__")):
            (packages / entry.name).symlink_to(entry)
    run(folder / "bin/python", "-m", "pip", "install", *OFFLINE, requirement)
    return folder / "bin"


def test_the_wheel_holds_every_source_and_data_file_and_nothing_else(clone, wheel):
    tracked = run("git", "ls-files", "qmfdist", "cli", cwd=clone).split()
    expected = {f"qmfdist_{name}" if name.startswith("cli/") else name for name in tracked}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected
    assert wheel.name.startswith(f"qmfdist-{qmfdist.__version__}-py3-none-any")


@pytest.mark.parametrize(("way", "codec"), [("wheel", "qmf-paper"), ("git", "webp")])
def test_an_install_with_no_torch_runs_the_main_job_outside_the_checkout(tmp_path, clone, wheel, way, codec):
    scripts = install(tmp_path / "env", wheel if way == "wheel" else f"git+{clone.as_uri()}")
    write_photos(tmp_path / "photos", 6)
    flags = "--codec", codec, "--bpp", "2", "--resize", "40", "--crop", "32", "--workers", "1", "--json"
    summary = json.loads(run(scripts / "qmfdist", "compress", "photos", "out.zarr", *flags, cwd=tmp_path))
    assert (summary["images"], summary["skipped"]) == (6, 0)
    read = "import qmfdist; print(qmfdist.__file__, qmfdist.open('out.zarr')[5].image.shape)"
    printed = run(scripts / "python", "-c", read, cwd=tmp_path)
    assert printed.startswith(str(tmp_path / "env")) and printed.endswith("(32, 32, 3)\n")
    if way == "git":
        command = [scripts / "qmfdist", "compare", "photos", "--codec", codec, "--accuracy", "--workers", "1"]
        refused = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert refused.returncode == 1 and "qmfdist[torch]" in refused.stderr


def imported_by(code):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    return {
        name.partition(".")[0]
        for name in run(sys.executable, "-c", f"{report}\n{code}").split("\n")[-2].split()
    }


@pytest.mark.parametrize(
    ("code", "needed", "absent"),
    [
        (
            "from qmfdist_cli.main import main; main(['--help'])",
            "typer",
            "numpy numba dask zarr fsspec torch rich",
        ),
        ("import qmfdist; qmfdist.compress, qmfdist.open", "distributed", "torch transformers typer"),
        (
            "import qmfdist.codecs as c; list(map(c.get_codec, c.CODEC_NAMES))",
            "numba",
            "dask zarr torch typer",
        ),
    ],
)
def test_only_what_is_needed_is_imported(code, needed, absent):
    modules = imported_by(code)
    assert needed in modules and not modules & set(absent.split())
