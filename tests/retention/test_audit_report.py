"""The report in a real browser."""

import csv
import os

import pytest
from browser import opened, too_wide_for_a_phone
from tiny_models import Strongest, as_tensor, write_tinted

import qmfdist

pytestmark = pytest.mark.slow

CLASSES = ['=1+1 <img src=x onerror="document.title=1">', "b $x^{$ {{ 7*7 }} &amp;", "c <script>alert(1)"]
NAME = '{:02} "><h1>é,' + os.fsdecode(b"\xff") + ".png"


@pytest.fixture(scope="module")
def audited(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("report")
    store = folder / "<h1>store.zarr"
    source = write_tinted(folder / "tints", 90, CLASSES, NAME)
    qmfdist.compress(source, store, codec="jpeg", quality=8, client=client)
    files = {"report": folder / "report.html", "csv": folder / "rows.csv"}
    return folder, qmfdist.audit(
        store, model=Strongest(), preprocess=as_tensor, max_drop=1, client=client, **files
    )


@pytest.fixture(scope="module")
def page(audited):
    with opened(audited[0] / "report.html") as page:
        yield page


def test_the_page_is_whole_and_loads_nothing(page):
    assert page.events == [page.url]
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == 4 + 2 * 12 and all(widths)


def test_the_verdict_comes_first_then_plots_then_flips(page, audited):
    verdict = page.inner_text("#verdict")
    assert audited[1].headline in verdict and "Over the budget of 1 point" in verdict
    assert "restoration filter off" in verdict
    tops = [page.locator(part).first.bounding_box()["y"] for part in ("#verdict", ".plot", "#flipped")]
    assert tops == sorted(tops)
    original, decoded = (image.bounding_box() for image in page.locator(".pair").first.locator("img").all())
    assert original["y"] == decoded["y"] and original["x"] < decoded["x"]
    page.click("summary")
    assert page.locator("details tr:visible").count() == 1 + audited[1].flipped


def test_markup_in_names_stays_text(page, audited):
    assert page.locator("script, [onerror]").count() == 0
    assert page.locator("h1").count() == 1
    assert "<h1>store.zarr" in page.inner_text("#verdict")
    assert page.locator(".example h3").first.inner_text().endswith('"><h1>é,\\udcff.png')
    assert page.locator("#classes tbody th").first.inner_text() == audited[1].hurt_classes[0].name in CLASSES


def test_the_page_fits_a_phone(page):
    assert too_wide_for_a_phone(page) == []


def test_no_cell_of_the_csv_is_a_formula(audited):
    with open(audited[0] / "rows.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 90
    assert rows[0]["class"] == "'" + CLASSES[0]
    assert not any(cell.startswith("=") for row in rows for cell in row.values())
