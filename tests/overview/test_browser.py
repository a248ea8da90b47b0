"""The page in a real browser."""

import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright
from sheets import BOXES, page_of, put, red_part, scene, write_coco

pytestmark = pytest.mark.slow

MARKUP = '"><img src=x onerror="document.title=1"><h1>{{ 7*7 }}&amp;'
CAPTION = f"</bdi><script>alert(1)</script>\x00\u202e{'W' * 5000}"


@pytest.fixture(scope="module")
def show():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("needs Chromium on PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=path, args=quiet)

        def opened(source, width):
            page = browser.new_page(viewport={"width": width, "height": 700})
            page.events = []
            page.on("request", lambda request: page.events.append(request.url))
            page.on("console", lambda message: page.events.append(message.text))
            page.goto(source.with_suffix(".html").as_uri())
            page.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
            return page

        yield opened


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    source, files = tmp_path_factory.mktemp("sheet") / "<h1>data", {f".{MARKUP}": "hidden"}
    for split in ("train", "val", "test"):
        for name in (MARKUP, "w" * 200, "é" + os.fsdecode(b"\xff")):
            files |= {
                f"{split}/{name}/{MARKUP}.jpg": scene(BOXES[0]),
                f"{split}/{name}/{MARKUP}.txt": CAPTION[:31],
            }
    files |= {
        f"val/{MARKUP}/{MARKUP}.txt": CAPTION.replace("\x00", "\x07"),
        f"val/{MARKUP}/<b>.jpg": b"no image",
    }
    page_of(put(source, files))
    return source


@pytest.fixture(scope="module")
def boxed(tmp_path_factory):
    source = write_coco(tmp_path_factory.mktemp("sheet") / "boxes", (1, 3, 6, 8), name=MARKUP)
    page_of(source, max_side=90)
    return source


def test_the_page_is_whole_and_loads_nothing(show, marked_up):
    page = show(marked_up, 1200)
    assert page.events == [page.url]
    assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)") == [120] * 9
    page.click("#balance a >> nth=1")
    assert page.locator(":target h3").inner_text().endswith("label 1")


def test_users_text_stays_text(show, marked_up, boxed):
    page = show(marked_up, 1200)
    assert page.locator("h1").all_inner_texts() == ["<h1>data"]
    assert page.locator("#samples h3 bdi").all_inner_texts()[::2] == [MARKUP, "é\\udcff"]
    assert "<script>alert(1)</script>\\x07\\u202eWWW" in page.inner_text("#class-0")
    assert f"{MARKUP}/<b>.jpg" in page.inner_text("#skipped") and MARKUP in page.inner_text("#left-out")
    boxes = show(boxed, 1200)
    assert boxes.locator(".frame span").all_inner_texts() == [MARKUP] * 4
    for each in (page, boxes):
        assert each.locator("script, [onerror]").count() == 0 and each.locator("h1").count() == 1


@pytest.mark.parametrize("width", [320, 1200])
def test_the_page_fits_and_each_box_lies_on_its_object(show, marked_up, boxed, width):
    for source in (marked_up, boxed):
        page = show(source, width)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        edges = page.eval_on_selector_all("img", "all => all.map(each => each.getBoundingClientRect().right)")
        assert max(edges) <= width
    frames = page.locator(".frame").all()
    assert len(frames) == 4
    for frame in frames:
        bare = frame.screenshot(style="svg, .frame span { visibility: hidden }")
        box, origin = frame.locator("rect").bounding_box(), frame.bounding_box()
        x, y = box["x"] - origin["x"], box["y"] - origin["y"]
        drawn = np.array([x, y, x + box["width"], y + box["height"]])
        assert np.abs(drawn - red_part(Image.open(io.BytesIO(bare)))).max() <= 5
