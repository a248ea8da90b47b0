"""A command loads nothing heavy that it does not use, and the library needs only what it declares."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from stores import make_store, write_photos

ROOT = Path(__file__).resolve().parents[1]
HEAVY = {
    *("botocore", "dask", "distributed", "fsspec", "jinja2", "matplotlib", "numba", "numpy", "pyarrow"),
    *("rich", "s3fs", "scipy", "skimage", "sklearn", "tifffile", "torch", "transformers", "zarr"),
}
DASK = "dask distributed jinja2"
LISTING = """
import atexit, sys
atexit.register(lambda: print("\\n", *sys.modules))
from qmfdist_cli.main import main
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imports")
    make_store(write_photos(folder / "photos", 3), folder / "store")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "needed"),
    [
        ("compress --help", ""),
        ("info store", "numpy"),
        ("info store --report page.html", "numpy jinja2"),
        ("verify store", "numpy"),
        ("extract store files", "numpy"),
        ("export store tars", "numpy"),
        ("encode photos/cat/0000.png a.jpg --codec jpeg", "numpy"),
        ("decode photos/cat/0000.png b.png", "numpy"),
        ("compare photos --codec jpeg --points 4 --limit 1 --workers 1", f"numpy numba {DASK}"),
        ("compress photos smaller --resize 16 --workers 1", f"numpy {DASK}"),
        ("compress photos other --codec jpeg --workers 1", f"numpy {DASK}"),
    ],
)
def test_a_command_imports_only_what_it_uses(folder, command, needed):
    done = subprocess.run(
        [sys.executable, "-c", LISTING, *command.split()], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    heavy = HEAVY - {"scipy"} if "numba" in needed else HEAVY  # numba imports it where it is installed
    assert heavy & set(done.stdout.splitlines()[-1].split()) == set(needed.split())


def imported_packages():
    for path in (*(ROOT / "qmfdist").rglob("*.py"), *(ROOT / "cli").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_the_dependencies_are_what_the_code_imports():
    def names(requirements):
        return {re.match(r"[\w.-]+", each)[0].lower().replace("_", "-") for each in requirements}

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    plain = names(project["dependencies"])
    extras = [
        each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra
    ]
    brought_along = {"aiobotocore", "botocore", "distributed", "huggingface-hub", "llvmlite"}
    owners = packages_distributions()
    packages = set(imported_packages()) - {*sys.stdlib_module_names, "qmfdist", "qmfdist_cli"}
    used = {package: names(owners.get(package, [package])) for package in packages}
    assert [
        package for package, own in used.items() if not own & (plain | names(extras) | brought_along)
    ] == []
    assert plain - set().union(*used.values()) <= {"s3fs"}  # fsspec imports it
