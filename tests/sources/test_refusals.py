"""Inputs that would take any memory, time or stack are refused in words, in a process with little of each."""

import os
import subprocess
import sys

import pytest
from archives import tar
from plans import dataset, picture

SCAN = """
import resource, sys
from qmfdist import QmfdistError
from qmfdist.sources import Source
resource.setrlimit(resource.RLIMIT_DATA, (600 << 20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
try:
    print(len(Source.parse(sys.argv[1], **dict(each.split("=") for each in sys.argv[2:])).scan()), "images")
except QmfdistError as error:
    print(error)
"""


def scan(src, **options):
    command = [sys.executable, "-c", SCAN, src, *(f"{key}={value}" for key, value in options.items())]
    ran = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout


@pytest.mark.parametrize(
    ("start", "cause"), [(b"a.jpg,", "over 16,777,216"), (b'{"a.jpg": "', "not valid JSON")]
)
def test_a_label_file_of_one_huge_line(tmp_path, start, cause):
    dataset(tmp_path, ["set/a.jpg"])
    with open(tmp_path / "labels.txt", "wb") as file:
        file.write(start + b"x" * 5000)
        file.truncate(1_500_000_000)  # the rest takes no disk
    assert "labels.txt" in (said := scan(tmp_path / "set", labels=tmp_path / "labels.txt")) and cause in said
    assert scan(tmp_path) == "1 images\n"


@pytest.mark.parametrize(
    "text", ["[" * 5000 + "]" * 5000, '{"a.jpg":' * 5000 + "1" + "}" * 5000], ids=["lists", "objects"]
)
def test_json_that_is_nested_deep(tmp_path, text):
    dataset(tmp_path, ["set/a.jpg"], {"deep.json": text})
    for option in ("labels", "label_map"):
        assert "deep.json: its JSON is nested more than" in scan(
            tmp_path / "set", **{option: tmp_path / "deep.json"}
        )
    assert scan(tmp_path) == "1 images\n"


def test_tars_that_are_nested_deep(tmp_path):
    data = tar({"a.jpg": picture(0)})
    for _ in range(1200):
        data = tar({"t.tar": data})[: len(data) + 1536]
    assert "a.tar holds tars that are nested more than" in scan(dataset(tmp_path, {"a.tar": data}) / "a.tar")


def test_folders_that_are_nested_deep(tmp_path):
    deepest = tmp_path
    try:
        for _ in range(1500):
            (deepest := deepest / "d").mkdir()
        assert f"{tmp_path}/d holds folders that are nested more than" in scan(tmp_path)
    finally:  # pytest's own cleaning recurses
        while deepest != tmp_path:
            deepest.rmdir()
            deepest = deepest.parent
