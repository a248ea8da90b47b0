"""What the page holds, from a store and from a dry run, and its bounds."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from sheets import BOXES, HEIGHT, WIDTH, cards, page_of, picture, put, scene, views, words, write_coco
from stores import command, write_photos

from qmfdist.overview import census, page
from qmfdist.overview.census import NONE, take_census

slow = pytest.mark.slow


def saved(array, format="PNG"):
    file = io.BytesIO()
    np.save(file, array) if format == "npy" else Image.fromarray(array).save(file, format)
    return file.getvalue()


@given(st.lists(st.tuples(st.integers(-1, 30), st.integers(-1, 3)), max_size=300))
def test_each_class_of_each_split_is_counted_and_has_samples_of_its_own(images):
    found = take_census(*np.array(images, int).reshape(-1, 2).T)
    assert {(group.label, group.split): group.images for group in found.groups} == {
        pair: images.count(pair) for pair in images
    }
    assert all({images[i] for i in group.chosen} == {group[:2]} for group in found.groups)
    assert len(set(found.chosen)) == len(found.chosen)


def test_imagenet_has_a_picture_of_every_class_in_both_splits():
    labels = np.concatenate([np.arange(100_000) % 1000, np.full(500, NONE)])
    splits = np.repeat([0, 1, 2], [90_000, 10_000, 500])
    assert len(take_census(labels, splits).chosen) == 2001


def test_of_very_many_classes_the_largest_and_the_smallest_have_pictures():
    labels = np.concatenate([np.arange(50_000), np.delete(np.arange(50_000), 4321), [1234]])
    found = take_census(labels, np.arange(len(labels)) % 30)
    assert len(found.chosen) <= census.MOST_GROUPS and len(found.shown_splits) == census.MOST_SPLITS
    assert {1234, 4321} <= {group.label for group in take_census(labels, labels * 0).groups}


@slow
def test_info_and_a_dry_run_show_the_same_samples_and_faults(tmp_path, capsys):
    source, store = tmp_path / "data", tmp_path / "out.zarr"
    write_photos(source / "train", 9)
    write_photos(source / "val", 4, ("cat", "dog"))
    put(source, {"train/eel/z.png": b"no image", ".env": "KEY=1", "train/cat/0000.txt": "a cat on a mat"})
    options = "--codec", "jpeg", "--resize", 32
    code, _, _ = command(capsys, "compress", source, store, *options, "--dry-run", "--report", tmp_path / "a")
    assert code == 0 and not store.exists()
    command(capsys, "compress", source, store, *options)
    code, facts, _ = command(capsys, "info", store, "--json", "--report", tmp_path / "b")
    dry, stored = (tmp_path / "a").read_text(), (tmp_path / "b").read_text()
    assert code == 0 and facts["images"] == len(cards(stored)) == 13
    assert [views(card) for card in cards(dry)] == [views(card) for card in cards(stored)]
    for text in map(words, (dry, stored)):
        assert "train/eel/z.png it is not an image" in text and ".env hidden" in text
        assert "“val” has no image of 1 class: eel." in text and "txt a cat on a mat" in text
    assert "cat 0 3 2 5 dog 1 3 2 5 eel 2 3 0 3" in words(stored)

    code, _, _ = command(
        capsys, "compress", source, store, "--append", "--dry-run", "--report", tmp_path / "c"
    )
    assert code == 0 and cards((tmp_path / "c").read_text()) == []


@slow
def test_a_dry_run_reads_the_names_of_boxes_from_the_source(tmp_path, capsys):
    source, path = write_coco(tmp_path / "data"), tmp_path / "page.html"
    command(capsys, "compress", source, tmp_path / "out", "--dry-run", "--report", path)
    assert path.read_text().count("<title>ball</title>") == 4 and "ball 4" in words(path.read_text())


@slow
def test_a_page_that_cannot_be_written_is_refused_before_the_work(tmp_path, capsys):
    for arguments in (["info", "nowhere"], ["compress", "nothing", tmp_path / "out", "--dry-run"]):
        code, _, err = command(capsys, *arguments, "--report", tmp_path)
        assert code == 2 and "it is a folder" in err


@slow
@pytest.mark.parametrize("geometry", [{}, {"resize": 64, "crop": 56}])
def test_a_mask_lies_on_its_image_and_other_arrays_are_described(tmp_path, geometry):
    left, top, right, bottom = BOXES[2]
    mask = np.zeros((HEIGHT, WIDTH), np.uint8)
    mask[top:bottom, left:right] = 15
    files = {
        "a.jpg": scene(BOXES[2], 6),
        "a.mask.png": saved(mask),
        "a.depth.npy": saved(np.linspace(1, 9, mask.size).reshape(mask.shape), "npy"),
        "a.square.npy": saved(np.ones((50, 50), np.uint8), "npy"),
        "a.vector.npy": saved(np.ones(7, np.float32), "npy"),
    }
    (card,) = cards(page_of(put(tmp_path / "data", files), **geometry))
    image, depth, painted = (np.asarray(picture(view).convert("RGB"), int) for view in views(card))
    is_red, is_painted = image[..., 0] - image[..., 1] > 127, np.ptp(painted, axis=2) > 40
    assert (is_red & is_painted).sum() / (is_red | is_painted).sum() > 0.85
    assert depth[:, 0].mean() > depth[:, -1].mean() + 200  # it was turned too
    assert (
        "mask.png 15" in words(card) and "array of 50×50 uint8, not drawn" in card and "of 7 float32" in card
    )


@slow
def test_cocos_captions_and_lists_of_labels_are_readable(tmp_path):
    captions = [{"image_id": 1, "id": n, "caption": text} for n, text in enumerate(["A red box.", "A flag."])]
    files = {f"{n}.jpg": scene(BOXES[0]) for n in range(6)} | {
        "captions.json": {"images": [{"id": 1, "file_name": "0.jpg"}], "annotations": captions},
        "tags.csv": "image,labels\n"
        + "".join(f"{n}.jpg,{tags}\n" for n, tags in enumerate(["a", "b", "a b", "c", "b a", "a"])),
    }
    source = put(tmp_path / "data", files)
    html = page_of(source, labels=source / "tags.csv")
    assert "A red box.\nA flag." in html and "a 4 b 3 c 1" in words(html)


@slow
def test_the_page_is_bounded_and_names_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "LARGEST_PAGE", 500_000)
    monkeypatch.setattr(census, "MOST_GROUPS", 250)
    image, files = scene(BOXES[0]), {}
    for number in range(300):
        stem = f"{number:03}{'&' * 200}/{number}"
        files |= {f"{stem}.jpg": image, f"{stem}.txt": "<&> " * (5_000_000 if number == 0 else 1000)}
    html = page_of(put(tmp_path / "data", files), class_level=1)
    assert 250_000 < len(html.encode()) <= 500_000
    shown = len(cards(html))
    assert f"{shown} of 300 images" in words(html) and "had no room for" in html
    assert f"and {300 - shown - 20} more." in words(html).partition("These classes have no picture")[2]
    assert "(20,000,000 bytes in all)" in html and "(3,999 characters in all)" in html


@slow
def test_a_store_of_format_1_has_a_page(tmp_path, capsys, request):
    store = request.config.rootpath / "tests/golden/store-v1-jpeg.zarr"
    code, facts, _ = command(capsys, "info", store, "--json", "--report", tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text()
    assert code == 0 and len(cards(html)) == facts["images"] and facts["skipped_images"][0]["name"] in html
