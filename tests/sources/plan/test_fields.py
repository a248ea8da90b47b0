"""Files and columns find their images, and what finds none is attached or named."""

import json

import numpy as np
import pytest
from archives import saved, tar, zipped
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from plans import Plan, arrow, coco, dataset, filled, image_cells, mask, mask_values, parquet, picture

from qmfdist import QmfdistError
from qmfdist.sources.plan import leftovers
from qmfdist.sources.tables import records

STEMS = ["a_01", "a_02", "b_01"]
MASKS = [mask(n) for n in range(3)]


def each(pattern, contents=(None, None, None)):
    return {pattern.format(stem): content for stem, content in zip(STEMS, contents, strict=True)}


@pytest.mark.parametrize(
    ("images", "masks", "field"),
    [
        ("VOC/JPEGImages/{}.jpg", "VOC/SegmentationClass/{}.png", "SegmentationClass"),
        ("images/training/{}.jpg", "annotations/training/{}.png", "annotations"),
        ("images/{}.jpg", "annotations/trimaps/{}.png", "trimaps"),
        ("train/{}.jpg", "train_masks/{}_mask.png", "masks"),
        ("train/{}.png", "trainannot/{}.png", "png"),
        ("left/val/ulm/{}_leftImg8bit.png", "gtFine/val/ulm/{}_gtFine_labelIds.png", "gtFine"),
        ("{}.png", "{}_mask.png", "mask.png"),
        ("{}_sat.jpg", "{}_mask.png", "mask.png"),
        ("{}.jpg", "{}.png", "png"),
        ("images/img_{}.jpg", "masks/mask_{}.png", "masks"),
        ("first/{}.jpg", "second/{}.png", "second"),
        ("{}/image.png", "{}/mask.png", "mask.png"),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_masks_are_fields_and_no_samples(tmp_path, images, masks, field, packed):
    files = filled(each(images) | each(masks, MASKS))
    plan = Plan(
        dataset(tmp_path, {"all.tgz": tar(files, "w:gz")}) / "all.tgz" if packed else dataset(tmp_path, files)
    )
    assert plan.names == list(each(images)) and plan.unlabelled
    assert plan.fields == [{field: data} for data in MASKS] and plan.kinds == {field: "array"}


def test_depth_maps_and_jpeg_masks(tmp_path):
    ramp = np.arange(960, dtype=np.uint16).reshape(24, 40) * 60
    depth = saved(Image.fromarray(ramp), "PNG")
    blob = saved(Image.fromarray((mask_values() > 0).astype(np.uint8) * 255), "JPEG")
    plan = Plan(
        dataset(
            tmp_path,
            each("images/{}.jpg"),
            each("range/{}.png", [depth] * 3),
            each("masks/{}.jpg", [blob] * 3),
        )
    )
    assert plan.fields == [{"masks": blob, "range": depth}] * 3


@pytest.mark.parametrize(
    "files",
    [
        each("ant/{}.png") | each("bee/{}.png"),
        each("mask/{}.jpg") | each("plain/{}.jpg"),
        each("0/{}.png", MASKS) | each("1/{}.png", MASKS),
        each("photo/{}.jpg") | each("sketch/{}.png", [mask(0, (30, 30))] * 3),
    ],
)
def test_classes_with_the_same_stems_stay_classes(tmp_path, files):
    assert Plan(dataset(tmp_path, files)).labels == [0, 0, 0, 1, 1, 1]


def test_a_wrong_guess_of_masks_can_be_overruled(tmp_path):
    dataset(tmp_path, each("photo/{}.jpg"), each("sketch/{}.png", MASKS))
    assert Plan(tmp_path, class_level=1).named == ["photo"] * 3 + ["sketch"] * 3
    assert Plan(tmp_path, include="sketch").images == MASKS


def test_frames_of_many_sequences_find_their_own_masks(tmp_path):
    scenes = [f"{a}{b}" for a in "abcdefgh" for b in "abcdefgh"]
    masks = {f"Annotations/{scene}/0.png": mask(n) + scene.encode() for n, scene in enumerate(scenes)}
    plan = Plan(dataset(tmp_path, [f"JPEGImages/{scene}/0.jpg" for scene in scenes], masks))
    assert [fields["Annotations"] for fields in plan.fields] == list(masks.values())


def test_a_file_whose_image_is_gone_is_given_to_no_other(tmp_path):
    boxes = {"labels/val/1.txt": "of val", "labels/train/2.txt": "2", "notes/ant/3.txt": "of ant"}
    plan = Plan(
        dataset(tmp_path, ["images/train/1.jpg", "images/train/2.jpg", "ant/4.jpg", "bee/3.jpg"], boxes)
    )
    assert [fields for fields in plan.fields if fields] == [{"labels": b"2"}]
    assert plan.attachments == ["labels/val/1.txt", "notes/ant/3.txt"]


def test_side_cars(tmp_path):
    cars = {
        "a.txt": "one",
        "a.json": {"k": 1},
        "a.jpg.xmp": "<x/>",
        "a.bin": b"\0",
        "a_old.txt": "two",
        "b.txt": "three",
    }
    plan = Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], cars))
    assert plan.kinds == {"bin": "bytes", "json": "json", "old.txt": "text", "txt": "text", "xmp": "text"}
    assert plan.fields[0]["txt"] == b"one" and plan.fields[1] == {"txt": b"three"}


def test_a_field_by_its_pattern(tmp_path):
    dataset(tmp_path, each("sharp/{}.jpg"), each("soft/blurred_{}.jpg"))
    plan = Plan(tmp_path, field={"input": "soft/blurred_*.jpg"})
    assert [fields["input"] for fields in plan.fields] == list(filled(each("soft/blurred_{}.jpg")).values())
    with pytest.raises(QmfdistError, match=r"x=\*.npy matches no file"):
        Plan(tmp_path, field="x=*.npy")


def shards(members):
    return {f"0000{n}.tar": tar(filled(members(f"0000{n}000{n}"))) for n in range(2)}


def test_img2datasets_tars_with_their_tables(tmp_path):
    tables = {f"0000{n}.parquet": parquet({"key": [f"0000{n}000{n}"], "width": [n]}) for n in range(2)}
    tars = shards(lambda key: {f"{key}.jpg": None, f"{key}.txt": key})
    plan = Plan(dataset(tmp_path, tars, tables, {"00000_stats.json": "{}"}))
    assert plan.fields == [{"txt": b"000000000", "width": 0}, {"txt": b"000010001", "width": 1}]
    assert plan.unlabelled and sorted(plan.attachments) == [
        "00000.parquet",
        "00000_stats.json",
        "00001.parquet",
    ]


def test_webdataset_keys_with_dots(tmp_path):
    members = {
        f"scan.v1.{n}.{end}": content for n in range(4) for end, content in (("cls", str(n)), ("jpg", None))
    }
    plan = Plan(dataset(tmp_path, {"a-0.tar": tar(filled(members))}))
    assert plan.labels == [0, 1, 2, 3] and plan.fields == [{}] * 4


def test_webdataset_samples_of_several_members(tmp_path):
    members = {"s0.left.jpg": None, "s0.right.jpg": None, "s0.seg.png": MASKS[0], "s0.cls": "4\n"}
    plan = Plan(dataset(tmp_path, {"a-0.tar": tar(filled(members))}))
    assert plan.labels == [4, 4] and plan.fields == [{"seg.png": MASKS[0], "/label": b"4\n"}] * 2


def test_a_key_that_comes_twice_keeps_its_own_label(tmp_path):
    members = [("a.cls", b"1"), ("a.jpg", picture(1)), ("a.cls", b"2"), ("a.jpg", picture(2))]
    assert Plan(dataset(tmp_path, {"a-0.tar": tar(members)})).labels == [1, 2]


def test_images_are_told_from_their_bytes_where_no_name_tells(tmp_path):
    plan = Plan(dataset(tmp_path, shards(lambda key: {f"{key}.img": picture(key), f"{key}.cap": "words"})))
    assert (
        plan.images == [picture("000000000"), picture("000010001")] and plan.fields == [{"cap": b"words"}] * 2
    )


@pytest.mark.parametrize("write", [parquet, arrow])
def test_every_column_is_a_label_or_a_field(tmp_path, write):
    columns = {
        "pixel_values": image_cells(3),
        "seg": [{"bytes": data, "path": None} for data in MASKS],
        "style": [1, 0, 1],
        "text": ["a", None, "c"],
        "objects": [{"bbox": [[1.5, 2]]}] * 3,
    }
    features = {"style": {"_type": "ClassLabel", "names": ["ink", "oil"]}}
    plan = Plan(dataset(tmp_path, {f"data/val-0-of-1.{write.__name__}": write(columns, features)}))
    assert plan.images == [cell["bytes"] for cell in image_cells(3)] and plan.splits == ["val"] * 3
    assert plan.named == ["oil", "ink", "oil"] and plan.kinds["seg"] == "array"
    assert plan.fields[1:] == [
        {"seg": MASKS[1], "objects": {"bbox": [[1.5, 2]]}},
        {"seg": MASKS[2], "text": "c", "objects": {"bbox": [[1.5, 2]]}},
    ]
    assert Plan(tmp_path, no_labels=True).fields[0]["style"] == 1


def test_columns_in_doubt_are_chosen_by_option(tmp_path):
    features = {name: {"_type": "ClassLabel", "names": ["x", "y"]} for name in ("genre", "school")}
    columns = {"before": image_cells(2), "after": image_cells(2, "q"), "genre": [0, 1], "school": [1, 1]}
    dataset(tmp_path, {"a.parquet": parquet(columns, features)})
    with pytest.raises(QmfdistError, match=r"before, after.*--image-column"):
        Plan(tmp_path)
    plan = Plan(tmp_path, image_column="after")
    assert plan.names == ["a/q0.jpg", "a/q1.jpg"] and plan.fields[0]["before"] == picture("p0")
    assert plan.unlabelled and "--label-column" in plan.notes
    assert Plan(tmp_path, image_column=1, label_column="school").named == ["y", "y"]


def test_rows_are_named_by_their_keys(tmp_path):
    plan = Plan(dataset(tmp_path, {"0.parquet": parquet({"key": ["007", "002"], "jpg": [picture(7), None]})}))
    assert plan.names == ["0/007", "0/002"] and "no image bytes" in str(plan.images[1])


def test_a_list_of_images_in_a_row(tmp_path):
    cells = image_cells(3)
    plan = Plan(
        dataset(tmp_path, {"a.parquet": parquet({"images": [cells[:2], cells[2:]], "texts": ["x", "y"]})})
    )
    assert plan.images == [cell["bytes"] for cell in cells]
    assert [fields["texts"] for fields in plan.fields] == ["x", "x", "y"]


@pytest.mark.parametrize("above", ["", "repo/", "downloads/repo/"])
def test_a_readmes_picture_is_not_the_dataset(tmp_path, above):
    rows = parquet({"image": image_cells(4), "label": [0, 1] * 2})
    files = {"data/train-0.parquet": rows, "teaser.jpg": None, "README.md": "# A"}
    plan = Plan(dataset(tmp_path, {above + name: content for name, content in files.items()}))
    assert plan.labels == [0, 1, 0, 1]
    assert sorted(plan.attachments) == [f"{above}README.md", f"{above}teaser.jpg"]


def test_the_archive_that_the_images_came_from_is_named_and_not_stored(tmp_path):
    files = filled(["a.jpg", "b.jpg"])
    plan = Plan(dataset(tmp_path, files, {"download.zip": zipped(files | filled(["c.jpg"]))}))
    assert plan.names == list(files) and list(plan.left_out) == ["download.zip"] and not plan.attachments


@pytest.mark.parametrize("streamed", [False, True])
def test_cocos_annotations_go_to_their_images(tmp_path, monkeypatch, streamed):
    if streamed:
        monkeypatch.setattr(records, "LONGEST_LINE", 200)
    boxes = coco(["1.jpg", "2.jpg"], bbox=[1, 2.5, 3, 4])
    boxes["annotations"][1]["image_id"] = 10
    captions = coco(["1.jpg", "2.jpg"], caption="words") | {"categories": []}
    for annotation in captions["annotations"]:
        del annotation["category_id"]
    files = {"annotations/instances_val2017.json": boxes, "annotations/captions_val2017.json": captions}
    plan = Plan(dataset(tmp_path, ["train2017/3.jpg", "val2017/1.jpg", "val2017/2.jpg"], files))
    assert plan.unlabelled and plan.splits == ["train2017", "val2017", "val2017"]
    assert [fields.get("instances") for fields in plan.fields] == [None, boxes["annotations"], []]
    assert plan.fields[2]["captions"] == captions["annotations"][1:]


def test_captions_are_never_classes(tmp_path):
    rows = [json.dumps({"file_name": f"{n}.jpg", "text": f"a small drawing of shape {n}"}) for n in range(4)]
    dataset(tmp_path, [f"train/{n}.jpg" for n in range(4)], {"train/metadata.jsonl": rows})
    for plan in (Plan(tmp_path), Plan(tmp_path, labels=tmp_path / "train/metadata.jsonl")):
        assert plan.unlabelled and plan.fields[3] == {"text": "a small drawing of shape 3"}


def test_several_rows_of_an_image_make_lists_and_numbers_are_numbers(tmp_path):
    rows = ["image,caption,score,zip", "a.jpg,one,1,007", "a.jpg,two,2.5,8", "b.jpg,three,3,9"]
    assert Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], {"captions.txt": rows})).fields == [
        {"caption": ["one", "two"], "score": [1.0, 2.5], "zip": ["007", "8"]},
        {"caption": ["three"], "score": [3.0], "zip": ["9"]},
    ]


@pytest.mark.parametrize(
    "cells",
    [
        ["rot", "rot mould", "mould rot", "mould"],
        ["rot", "rot|mould", "mould|rot", "mould"],
        ["\"['rot']\"", "\"['rot', 'mould']\"", "\"['mould', 'rot']\"", "\"['mould']\""],
    ],
)
def test_several_labels_in_a_cell_stay_a_list(tmp_path, cells):
    rows = ["image,labels", *(f"f{n}.jpg,{cell}" for n, cell in enumerate(cells))]
    dataset(tmp_path, [f"set/f{n}.jpg" for n in range(4)], {"train.csv": rows})
    for plan in (Plan(tmp_path), Plan(tmp_path / "set", labels=tmp_path / "train.csv")):
        assert [fields["labels"] for fields in plan.fields] == [
            ["rot"],
            ["rot", "mould"],
            ["mould", "rot"],
            ["mould"],
        ]
        assert (
            plan.classes == ["mould", "rot"] and set(plan.labels) == {None} and "several labels" in plan.notes
        )


def test_a_class_of_several_words_is_one_label(tmp_path):
    names = ["dog", "hot dog", "sea lion", "lion", "golden retriever", "labrador retriever"]
    rows = ["image,labels", *(f"f{n}.jpg,{name}" for n, name in enumerate(names))]
    assert Plan(dataset(tmp_path, [f"f{n}.jpg" for n in range(6)], {"train.csv": rows})).named == names


def test_what_the_user_leaves_out_is_named(tmp_path):
    dataset(
        tmp_path,
        each("train/{}.jpg"),
        each("train/{}.txt", "abc"),
        {"val/c.jpg": None, "val/c.txt": "d", "LICENSE": "e"},
    )
    plan = Plan(tmp_path, include="train", exclude=["b_*.jpg", "a_02.txt"])
    assert plan.fields == [{"txt": b"a"}, {}] and plan.attachments == ["LICENSE"]
    assert plan.left_out == dict.fromkeys(
        ["train/a_02.txt", "train/b_01.jpg", "train/b_01.txt"], "--exclude"
    ) | dict.fromkeys(["val/c.jpg", "val/c.txt"], "not in --include")
    bare = Plan(tmp_path, no_fields=True)
    assert not any(bare.fields) and not bare.attachments and len(bare.left_out) == 5
    with pytest.raises(QmfdistError, match="leave no image"):
        Plan(tmp_path, include="test")


def test_attachments_past_their_limits_and_hidden_files_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr(leftovers, "LARGEST_ATTACHMENT", 100)
    monkeypatch.setattr(leftovers, "ALL_ATTACHMENTS", 150)
    files = {
        "big.mp4": bytes(101),
        "one.bin": bytes(100),
        "two.bin": bytes(100),
        ".env": "KEY=1",
        ".git/HEAD": "x",
    }
    plan = Plan(dataset(tmp_path, ["a.jpg"], files))
    assert plan.attachments == ["one.bin"] and set(plan.left_out) == {"big.mp4", "two.bin", ".env", ".git/"}


def test_many_files_that_are_left_out_are_counted():
    left_out = leftovers.LeftOut()
    for number in range(500):
        left_out.add(f"clips/{number}.mp4", "large")
    assert left_out.to_json()[-1] == {"name": "clips/**/*.mp4", "count": 450, "cause": "large"}


FOLDERS = st.lists(
    st.sampled_from(["train", "val", "images", "masks", "ant", "bee", "0", ".cache"]), max_size=3
)
FILES = st.tuples(
    FOLDERS,
    st.sampled_from(["a", "a_mask", "1", "train", "metadata"]),
    st.sampled_from(["jpg", "png", "txt", "json", "csv", "cls"]),
)


@given(st.lists(FILES, max_size=14))
def test_any_tree_is_accounted_for_whole(tmp_path_factory, files):
    contents = {"png": mask(), "txt": "a.jpg 1\n", "json": "[]", "csv": "name,label\n1.jpg,x\n", "cls": "3"}
    names = {"/".join([*folders, f"{stem}.{end}"]): contents.get(end) for folders, stem, end in files}
    plan = Plan(dataset(tmp_path_factory.mktemp("tree"), names, ["z.jpg"]))  # which checks every file
    assert "z.jpg" in plan.names and len(set(plan.names)) == len(plan.names)


def test_several_masks_of_an_image_do_not_pair_with_each_other(tmp_path):
    masks = [each(f"gtFine/ulm/{{}}_gtFine_{kind}.png", MASKS) for kind in ("color", "labelIds")]
    plan = Plan(dataset(tmp_path, each("left/ulm/{}_leftImg8bit.png"), *masks))
    assert plan.fields == [{"gtFine_color.png": data, "gtFine_labelIds.png": data} for data in MASKS]


def test_masks_that_fit_no_image_are_never_samples(tmp_path):
    plan = Plan(
        dataset(tmp_path, ["images/a.jpg", "images/b.jpg"], {"masks/x.png": mask(), "masks/y.png": mask()})
    )
    assert (
        len(plan.names) == 2
        and plan.attachments == ["masks/x.png", "masks/y.png"]
        and "fit no one" in plan.notes
    )


def test_one_file_that_only_starts_like_an_image_is_not_its_field(tmp_path):
    plan = Plan(dataset(tmp_path, ["a.jpg", "b.jpg", "c.jpg"], {"a_list_of_sources.txt": "words"}))
    assert not any(plan.fields) and plan.attachments == ["a_list_of_sources.txt"]


def test_a_header_with_no_heading_for_the_names(tmp_path):
    rows = ["3", "Bald Male", "a.jpg -1  1", "b.jpg  1 -1", "c.jpg  1  1"]
    plan = Plan(dataset(tmp_path, ["a.jpg", "b.jpg", "c.jpg"], {"list_attr.txt": rows}))
    assert plan.fields[0] == {"Bald": -1, "Male": 1} and plan.unlabelled
