"""Boxes land on what they were drawn around, and an unknown convention is never passed off as known."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycocotools import mask as rle
from sheets import (
    BOXES,
    HEIGHT,
    WIDTH,
    cards,
    miss,
    page_of,
    put,
    scene,
    views,
    voc_xml,
    words,
    write_coco,
    write_table,
    write_voc,
    write_yolo,
)

from qmfdist.overview.boxes import coco, columns, voc, yolo

slow = pytest.mark.slow
CUT = {"resize": 64, "crop": 56}
ORIENTATIONS = range(1, 9)


def assert_on_target(html, count=4, name="ball"):
    assert [len(views(card)) for card in cards(html)] == [1] * count
    assert max(miss(views(card)[0]) for card in cards(html)) <= 1.5
    assert all(f"<title>{name}</title>" in card for card in cards(html))
    assert "not known" not in html and "Check the boxes" not in html


@slow
@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("write", [write_coco, write_voc])
def test_the_stated_size_tells_whether_boxes_were_made_before_turning(tmp_path, write, upright):
    assert_on_target(page_of(write(tmp_path / "data", ORIENTATIONS, upright), **CUT), 8)


@slow
@pytest.mark.parametrize("geometry", [{}, CUT, {"max_side": 60, "crop": 60}, CUT | {"keep_exact": "*"}])
def test_yolo_boxes_follow_any_geometry(tmp_path, geometry):
    assert_on_target(page_of(write_yolo(tmp_path / "data", ORIENTATIONS), **geometry), 8)


@slow
@pytest.mark.parametrize("upright", [False, True])
def test_a_turned_image_with_no_evidence_is_drawn_both_ways(tmp_path, upright):
    html = page_of(write_yolo(tmp_path / "data", (6, 1), upright, {"classes.txt": "cube\nball\n"}), **CUT)
    turned, plain = cards(html)
    (right,) = (view for view in views(turned) if miss(view) <= 1.5)
    assert len(views(turned)) == 2 and ("if made on the turned" if upright else "if made before") in right
    assert "nothing says whether" in turned and "Check the boxes of 1 sample" in words(html)
    assert len(views(plain)) == 1 and "<title>ball</title>" in plain


def fractions(*numbers):
    return [number / side for number, side in zip(numbers, (WIDTH, HEIGHT) * 2, strict=True)]


NAMED = {"_type": "ClassLabel", "names": ["cube", "ball"]}
TABLES = {
    "sizes": lambda a, b, c, d: {"objects": {"bbox": [[a, b, c - a, d - b]], "category": [1]}},
    "corners": lambda a, b, c, d: {"objects": {"bbox": [[a, b, c, d]], "category": [1]}},
    "own size": lambda a, b, c, d: {"bbox": [a, b, c, d], "width": c - a, "height": d - b, "name": "ball"},
    "records": lambda a, b, c, d: {"objects": [{"bbox": [a, b, c, d], "category": 1}]},
    "columns": lambda a, b, c, d: {"boxes": [[a, b, c, d]], "category": ["ball"]},
    "order in the name": lambda *box: {"objects": {"bbox_xyxy": [fractions(*box)], "category": [1]}},
    "named sides": lambda a, b, c, d: {
        "objects": [{"category": 1, "box": {"ymin": b, "xmin": a, "ymax": d, "xmax": c}}]
    },
    "centres": lambda a, b, c, d: {
        "objects": {"bbox": [fractions((a + c) / 2, (b + d) / 2, c - a, d - b)], "category": [1]}
    },
}


@slow
@pytest.mark.parametrize("form", TABLES)
def test_a_tables_boxes_are_read_in_the_one_order_that_fits(tmp_path, form):
    features = {"objects": {"_type": "List", "feature": {"category": NAMED}}}
    source = write_table(tmp_path / "data", TABLES[form], features=features)
    assert_on_target(page_of(source, no_labels=True, **CUT))


@slow
def test_a_csv_with_a_row_for_each_box(tmp_path):
    rows = [f"{n}.jpg,{WIDTH},{HEIGHT},ball,{','.join(map(str, box))}" for n, box in enumerate(BOXES)]
    files = {"boxes.csv": "\n".join(["filename,width,height,class,xmin,ymin,xmax,ymax", *rows])}
    source = put(tmp_path / "data", files | {f"{n}.jpg": scene(box) for n, box in enumerate(BOXES)})
    assert_on_target(page_of(source, no_labels=True, **CUT))


@slow
def test_boxes_that_fit_several_orders_are_drawn_for_each_until_an_area_settles_it(tmp_path):
    def row(a, b, c, d):
        return {"objects": {"bbox": [[a, b, c, d]], "name": ["ball"]}}

    def with_area(a, b, c, d):
        return {"objects": row(a, b, c, d)["objects"] | {"area": [(c - a) * (d - b)]}}

    small = [(10, 14, 50, 30)]
    html = page_of(write_table(tmp_path / "open", row, small))
    found = {re.search(r", if (.*?)</b>", view)[1]: miss(view) <= 1.5 for view in views(cards(html)[0])}
    assert found == {
        "left, top, width, height": False,
        "left, top, right, bottom": True,
        "top, left, bottom, right": False,
    }
    assert "The convention of these boxes is not known" in html
    assert_on_target(page_of(write_table(tmp_path / "settled", with_area, small)), 1)


@slow
def test_boxes_that_fit_no_order_are_not_drawn(tmp_path):
    html = page_of(write_table(tmp_path / "data", lambda *box: {"bbox": [[9 * side for side in box]]}))
    assert "<rect" not in html and "they are not drawn" in html and "[[270, 36, 576, 396]]" in html


@slow
def test_faults_of_single_annotations_are_pointed_out(tmp_path):
    size = WIDTH, HEIGHT
    faulty = {
        "Annotations/0.xml": voc_xml(BOXES[0], (500, 375)),
        "Annotations/1.xml": voc_xml((10, 10, 300, 50), size),
        "Annotations/2.xml": voc_xml((1, "nan", 3, 4), size),
    }
    html = page_of(put(write_voc(tmp_path / "data"), faulty))
    other_size, outside, unread, sound = cards(html)
    assert "<rect" not in other_size and "image of 500×375, and this one was 120×80" in other_size
    assert "<rect" in outside and "1 box past the source" in words(outside)
    assert "1 of its entries could not be read" in unread
    assert 'class="warn"' not in sound and "Check the boxes of 3 samples" in words(html)


@pytest.mark.parametrize(("settings", "is_outline"), [("", True), ("kpt_shape: [1, 2]", False)])
def test_a_long_yolo_line_is_an_outline_unless_the_project_has_keypoints(settings, is_outline):
    annotation = yolo.read("labels", "0 0.5 0.5 0.2 0.2 0.4 0.9\n", "a.txt")
    yolo.apply(yolo.read_project({"data.yaml": f"names: [no]\n{settings}".encode()}), annotation)
    (shape,) = annotation.shapes
    assert (shape.label, bool(shape.outlines), shape.quad is None) == ("no", is_outline, is_outline)


def test_lists_of_names_that_disagree_give_none():
    assert yolo.read_project({"a/classes.txt": b"x\ny", "b/classes.txt": b"y\nx"}).names == {}


@pytest.mark.parametrize(
    "text", ["2 dogs in 1 park", "1 20 30 40 50", "0 1 0 1 1", "", "<annotation><object>"]
)
def test_other_text_is_no_box(text):
    assert yolo.read("txt", text, "a.txt") is None and voc.read("txt", text) is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@given(st.integers(0, 1000), st.integers(1, 40), st.integers(1, 40))
def test_a_run_length_mask_is_what_pycocotools_encoded(seed, height, width):
    mask = np.random.default_rng(seed).random((height, width)) < seed % 10 / 9
    encoded = rle.encode(np.asfortranarray(mask, np.uint8))
    drawn = np.zeros_like(mask)
    for strip in coco.outlines_of(encoded | {"counts": encoded["counts"].decode()}):
        left, top, right, _, _, bottom, _, _ = map(int, strip)
        drawn[top:bottom, left:right] = True
    assert (drawn == mask).all()


KEYS = "bbox box objects x y w h xmin ymin xmax ymax width height area category segmentation size counts"
CELLS = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=4) | st.just([1, 2, 3, 4]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS.split()), inner),
)


@given(st.dictionaries(st.sampled_from([*KEYS.split(), "objects.name"]), CELLS))
def test_any_cells_give_only_finite_boxes(row):
    for annotation in columns.read(row):
        assert all(np.isfinite(shape.quad).all() for shape in annotation.shapes if shape.quad)
