"""`qmfdist compare` on a real cluster, and its page in a real browser."""

import csv
import os

import numpy as np
import pytest
from browser import opened, too_wide_for_a_phone
from pictures import photo
from PIL import Image
from stores import command
from tiny_models import Strongest, export, write_tinted

import qmfdist
from qmfdist.codecs.error import psnr
from qmfdist.codecs.ssim import ssim
from qmfdist.models.restoration import load_restorer
from qmfdist.models.restoration.network import Network
from qmfdist.sources import load_image

pytestmark = pytest.mark.slow

HOSTILE = '=1+1 <img src=x onerror="document.title=1"> $x^{$' + os.fsdecode(b"\xff") + ".png"


@pytest.fixture
def compare(capsys, client):
    return lambda *flags: command(capsys, "compare", *flags, "--scheduler", client.scheduler.address)


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    for name, pixels in {
        "a.png": photo(96, 128),
        HOSTILE: photo(150, 90),
        "b.png": photo(300, 300)[200:],
    }.items():
        Image.fromarray(pixels).save(folder / name)
    return folder


def read_csv(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_every_figure_comes_from_real_encodes(compare, photos, tmp_path):
    files = (
        "--csv",
        tmp_path / "table.csv",
        "--per-image",
        tmp_path / "points.csv",
        "--plot",
        tmp_path / "a.png",
    )
    code, result, _ = compare(photos, "--codec", "jpeg,jpeg-plain,qmf-paper:sweeps=0,10", "--json", *files)
    assert (code, result["images"], result["restored"], result["accuracy"]) == (0, 3, False, None)
    assert result["bd_rates"]["jpeg"]["jpeg-plain"]["psnr"]["percent"] < -5
    assert result["bd_rates"]["qmf-paper:sweeps=0"]["qmf-paper:sweeps=10"]["psnr"]["percent"] > 5
    table = {(row["codec"], row["bpp"]): row for row in result["results"]}
    assert table["jpeg-plain", 0.15]["psnr"] is None and result["curves"]["jpeg-plain"]["bpp"][0] > 0.3
    assert table["jpeg", 1]["psnr"] > table["jpeg-plain", 1]["psnr"]

    rows = read_csv(tmp_path / "table.csv")
    assert [float(row["psnr"]) if row["psnr"] else None for row in rows] == [
        r["psnr"] for r in table.values()
    ]
    points = read_csv(tmp_path / "points.csv")
    assert sum(row["image"].startswith("'=1+1") for row in points) > 10
    pixels, own = photo(96, 128), [row for row in points if (row["image"], row["codec"]) == ("a.png", "jpeg")]
    assert len(own) > 3
    for row in own:
        data = qmfdist.encode(pixels, "jpeg", quality=float(row["quality"]))
        expected = (
            8 * len(data) / (96 * 128),
            psnr(pixels, qmfdist.decode(data)),
            ssim(pixels, qmfdist.decode(data)),
        )
        assert [float(row[key]) for key in ("bpp", "psnr", "ssim")] == pytest.approx(expected)
    assert Image.open(tmp_path / "a.png").width > 1000


def test_the_page_shows_curves_crops_and_skipped_images_with_names_as_text(compare, photos, tmp_path):
    (photos / "<b>broken.png").write_bytes(b"no picture")
    code, out, err = compare(
        photos, "--codec", "svd,webp,jpeg", "--anchor", "webp", "--report", tmp_path / "r.html"
    )
    assert code == 3 and "skipped <b>broken.png" in err and "against webp" in out
    with opened(tmp_path / "r.html") as page:
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert len(widths) == 2 + 3 * 4 and all(widths) and page.events == [page.url]
        for text in (HOSTILE[:-5], "<b>broken.png", "3 of 4 images", "filter is off", "against webp"):
            assert text in page.inner_text("main")
        assert (
            page.inner_text("h1") == "At equal PSNR, webp makes the smallest files"
            and page.inner_text("h1") in out
        )
        assert "% smaller than svd" in page.inner_text("#verdict")
        assert too_wide_for_a_phone(page) == []
        named = "cell => getComputedStyle(cell, '::before').content"
        assert page.locator("td").first.evaluate(named) == '"its size at equal PSNR"'


def test_odd_images_leave_the_curves_standing(compare, photos, tmp_path):
    Image.new("RGB", (64, 64)).save(photos / "black.png")
    Image.new("L", (1, 1), 9).save(photos / "dot.png")
    code, result, _ = compare(photos, "--codec", "jpeg,qmf-paper", "--report", tmp_path / "r.html", "--json")
    assert (code, result["images"], result["bd_rates"]["jpeg"]["qmf-paper"]["psnr"]["images"]) == (0, 5, 3)
    assert all(row["psnr"] for row in result["results"] if row["bpp"] == 1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return export(Strongest(), tmp_path_factory.mktemp("model") / "strongest.pt2")


def test_accuracy_equals_an_audit_of_the_store_at_that_rate(compare, client, model, tmp_path):
    source = write_tinted(tmp_path / "tints", 30)
    flags = "--codec", "jpeg", "--accuracy", "--model", model, "--bpp", "0.1,0.2,2.45,3", "--range", "2,4"
    code, out, _ = compare(
        source, *flags, "--json", "--report", tmp_path / "r.html", "--csv", tmp_path / "t.csv"
    )
    accuracy = out["accuracy"]
    floor, low, high = accuracy["results"]
    assert code == 0 and not floor["in_range"] and floor["bpp"] > 2
    assert (low["bpp"], high["bpp"]) == pytest.approx((2.45, 3), rel=0.01)
    assert floor["top1"] < high["top1"] and floor["kl_divergence"] > high["kl_divergence"]

    qmfdist.compress(source, tmp_path / "s.zarr", codec="jpeg", bpp=2.45, client=client)
    audit = qmfdist.audit(tmp_path / "s.zarr", model=model, client=client).to_json()
    assert (accuracy["original"]["top1"], low["top1"], low["agreement"]) == pytest.approx(
        (audit["top1_original"], audit["top1_decoded"], audit["agreement"])
    )
    assert float(read_csv(tmp_path / "t.csv")[-1]["top1"]) == high["top1"]


def test_labels_that_do_not_fit_get_a_message_and_no_accuracy(compare, model, tmp_path):
    source = write_tinted(tmp_path / "tints", 30, classes=["b", "c", "a"])
    code, out, err = compare(source, "--codec", "jpeg", "--accuracy", "--model", model, "--bpp", "3")
    assert code == 0 and "no better than chance" in err
    assert "same answer" in out and "top-1" not in out


def test_restore_adds_a_curve_from_the_same_bitstreams(compare, photos, tmp_path):
    code, out, _ = compare(
        photos / "a.png", "--codec", "qmf,jpeg", "--restore", "--per-image", tmp_path / "p.csv"
    )
    assert code == 0 and "filter is on" in out and "jpeg+restore" not in out
    row = next(row for row in read_csv(tmp_path / "p.csv") if row["codec"] == "qmf+restore")
    pixels = load_image((photos / "a.png").read_bytes())
    data = qmfdist.encode(pixels, quality=float(row["quality"]))
    restored = load_restorer()(qmfdist.decode(data), data)
    assert not np.array_equal(restored, qmfdist.decode(data))
    assert float(row["psnr"]) == pytest.approx(psnr(pixels, restored), abs=0.005)


def test_a_peers_own_filter_goes_to_that_peer(compare, photos, tmp_path):
    (tmp_path / "webp.safetensors").write_bytes(Network((0, 100)).to_weights("webp").to_bytes())
    flags = photos / "a.png", "--restore-weights", tmp_path / "webp.safetensors", "--json", "--codec"
    _, result, _ = compare(*flags, "jpeg,webp")
    assert result["restored"] and result["codecs"] == ["jpeg", "webp", "webp+restore"]
    code, _, err = compare(*flags, "jpeg")
    assert code == 2 and "trained for webp" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range 1,0.5", "lower first"),
        ("--bpp fast", "--bpp takes rates"),
        ("--anchor avif", "not among the codecs: jpeg"),
        ("--restore", "train-restore"),
        ("--codec webp:method=9", "method must be"),
        ("--plot curves.txt", "must end in .png"),
    ],
)
def test_wrong_usage_is_refused(compare, photos, flags, message):
    code, _, err = compare(photos, "--codec", "jpeg", *flags.split())
    assert code == 2 and message in err and "Measuring" not in err


def test_several_models_judge_the_size_at_an_equal_change(compare, photos, tmp_path):
    names = "microsoft/resnet-50", "facebook/dinov2-small"
    flags = "--codec", "qmf,jpeg", "--anchor", "jpeg", "--bpp", "0.6,2", "--range", "0.6,2", "--points", "2"
    page = tmp_path / "page.html"
    code, result, _ = compare(
        photos, *flags, "--change", names[0], "--change", names[1], "--json", "--report", page
    )
    assert code == 0 and result["accuracy"] is None
    outputs = [(each["model"], each["output"]) for each in result["changes"]]
    assert outputs == [(names[0], "KL"), (names[1], "class token"), (names[1], "patch tokens")]
    ours, theirs = result["changes"][2]["results"]
    assert ours["bpp"] == pytest.approx([0.6, 2], rel=0.03) and ours["change"][0] > ours["change"][1] > 0
    assert ours["percent"] < -15 and ours["error"] > 0 and theirs["percent"] == 0
    assert f"{ours['percent']:+.1f}% ± {ours['error']:.1f}" in page.read_text()


def test_a_wrong_model_to_judge_by_is_named(compare, photos, tmp_path):
    code, _, err = compare(photos, "--codec", "jpeg", "--change", tmp_path / "absent")
    assert code == 1 and "cannot load the model" in err and "absent" in err
