"""`qmfdist encode`, `decode` and `factors`, and how any command ends."""

import io
from pathlib import Path

import numpy as np
import pytest
from pictures import photo
from PIL import Image
from stores import command

import qmfdist
from qmfdist.comparison.factors import factor_maps
from qmfdist.models.restoration import load_restorer


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo(96, 128)).save("in.png")
    return lambda line: command(capsys, *line.split())


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("--bpp 0.8 --effort 1", {"bpp": 0.8, "effort": 1}),
        (
            "--codec qmf-paper --quality 9 --option bounds=[-8,7] --option patch=none",
            {"codec": "qmf-paper", "quality": 9, "bounds": (-8, 7), "patch": None},
        ),
    ],
)
def test_files_equal_what_python_gives(run, flags, settings):
    code, out, _ = run(f"encode in.png new/a.qmf --json {flags}")
    data = Path("new/a.qmf").read_bytes()
    assert code == 0 and data == qmfdist.encode(photo(96, 128), **settings)
    assert out["bpp"] == 8 * len(data) / (96 * 128)
    assert run("decode new/a.qmf out.PNG")[0] == 0
    np.testing.assert_array_equal(Image.open("out.PNG"), qmfdist.decode(data))


def test_encode_sees_an_image_as_the_job_does(run):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(photo(40, 80)).save("turned.jpg", exif=exif)
    run("encode turned.jpg a.bin --codec webp --resize 20")
    assert qmfdist.decode(Path("a.bin").read_bytes()).shape == (40, 20, 3)


@pytest.mark.slow
def test_decode_applies_the_filter(run):
    run("encode in.png a.qmf --bpp 0.4")
    code, out, _ = run("decode a.qmf out.png --restore")
    data = Path("a.qmf").read_bytes()
    assert code == 0 and "restored" in out
    np.testing.assert_array_equal(Image.open("out.png"), load_restorer()(qmfdist.decode(data), data))


def test_a_rate_out_of_range_is_a_warning(run):
    code, _, err = run("encode in.png a.jpg --codec jpeg --bpp 0.01")
    assert code == 0 and err.startswith("warning: jpeg cannot reach 0.01 bpp")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("encode absent\x1b[31m.png kept.png", 1, "absent\\x1b[31m.png: No such file"),
        ("encode a.jpg.txt kept.png", 1, "a.jpg.txt: "),
        ("encode in.png kept.png --quality 5 --bpp 1", 2, "not both"),
        ("encode in.png kept.png --option patch", 2, "KEY=VALUE"),
        ("encode in.png kept.png", 2, "qmf makes no .png file"),
        ("encode kept.png ./kept.png", 2, "it is the input"),
        ("decode a.jpg.txt kept.png", 1, "a.jpg.txt: not a QMF"),
        ("decode a.jpg out.txt", 2, "image format"),
        ("decode a.jpg kept.png --restore", 2, "not a qmf file"),
        ("factors in.png kept.png --codec jpeg", 2, "qmf-paper and svd"),
        ("factors in.png kept.png --option patch=none", 2, "need patches"),
    ],
)
def test_a_failure_is_one_line_and_loses_nothing(run, line, code, message):
    Path("a.jpg").write_bytes(qmfdist.encode(photo(), "jpeg"))
    Path("a.jpg.txt").write_text("words")
    Path("kept.png").write_text("kept")
    before = sorted(Path().iterdir())
    found, out, err = run(line)
    assert (found, out, err.count("\n")) == (code, "", 1) and err.startswith("error: ") and message in err
    assert sorted(Path().iterdir()) == before and Path("kept.png").read_text() == "kept"


def test_a_terminal_that_knows_only_ascii_still_gets_the_result(run, monkeypatch):
    monkeypatch.setattr("sys.stdout", stdout := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run("encode in.png é.jpg --codec jpeg")[0] == 0
    assert stdout.buffer.getvalue().startswith(rb"\xe9.jpg: 128")


def test_version(run):
    assert tuple(run("--version"))[:2] == (0, f"qmfdist {qmfdist.__version__}\n")


def test_factor_maps_multiply_back_to_the_picture():
    data = qmfdist.encode(photo(96, 128), "qmf-paper", colour="rgb", rank=5)
    u, v = factor_maps(data)["RGB"]
    picture = np.einsum("rab,rijc->aibjc", u, v).reshape(96, 128, 3)
    np.testing.assert_array_equal(picture.clip(0, 255), qmfdist.decode(data))


@pytest.mark.parametrize(
    ("flags", "ranks"), [("", {"Y": 6, "Cb": 2, "Cr": 2}), ("--codec svd --crop 1", {"RGB": 1})]
)
def test_factors_draws_a_figure(run, flags, ranks):
    code, out, _ = run(f"factors in.png --json {flags}")
    assert code == 0 and out["ranks"] == ranks
    assert np.asarray(Image.open("in-factors.png")).std() > 20
