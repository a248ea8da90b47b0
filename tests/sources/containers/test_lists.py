"""Lists as sources, and archives inside archives."""

import zipfile

import pytest
from archives import tar, zipped
from plans import Plan, dataset, filled

from qmfdist import QmfdistError

IMAGES = ["images/pie/1.jpg", "images/pie/2.jpg", "images/soup/3.png", "images/soup/4.jpg"]


@pytest.mark.parametrize(
    ("name", "lines", "labels"),
    [
        ("train.txt", ["images/pie/2.jpg 1", "images/soup/3.png 0"], [1, 0]),
        ("train.csv", ["label,path", "1,images/pie/2.jpg", "0,images/soup/3.png"], [1, 0]),
        ("train.txt", ["/pie/2.jpg 1", "/soup/3.png 0"], [1, 0]),
        (
            "train.jsonl",
            ['{"file": "images/pie/2.jpg", "label": 1}', '{"file": "images/soup/3.png", "label": 0}'],
            [1, 0],
        ),
        ("meta/train.txt", ["pie/2", "soup/3"], [0, 1]),
        ("meta/lists/train.txt", ["# picked", "pie/2 1", "soup/3 0"], [1, 0]),
    ],
)
def test_a_list_gives_its_images_alone(tmp_path, name, lines, labels):
    plan = Plan(dataset(tmp_path, IMAGES, {name: lines}) / name)
    assert plan.images == list(filled(IMAGES[1:3]).values()) and plan.splits == ["train"] * 2
    assert plan.labels == labels and plan.named == ["pie", "soup"]


def test_a_listed_image_that_is_missing_is_a_skip(tmp_path):
    plan = Plan(dataset(tmp_path, IMAGES, {"meta/a.txt": ["pie/1", "pie/2", "pie/9"]}) / "meta/a.txt")
    assert plan.names[2] == "pie/9.jpg" and "no such file" in str(plan.images[2])


def test_a_list_does_not_wander_into_another_dataset(tmp_path):
    dataset(tmp_path, ["other/1.jpg"], {"mine/list.txt": ["1.jpg 0"]})
    with pytest.raises(QmfdistError, match="no images found"):
        Plan(tmp_path / "mine/list.txt")


def test_several_numbers_after_a_name_need_a_choice(tmp_path):
    rows = ["# Image CLASS SPECIES", "Manx_1 1 1 1", "Manx_2 1 1 1", "pug_1 2 2 1"]
    dataset(tmp_path, [f"images/{row.split()[0]}.jpg" for row in rows[1:]], {"trainval.txt": rows})
    with pytest.raises(QmfdistError, match="--label-column"):
        Plan(tmp_path / "images", labels=tmp_path / "trainval.txt")
    plan = Plan(tmp_path / "images", labels=tmp_path / "trainval.txt", label_column=2)
    assert plan.labels == [1, 1, 2] and plan.fields[2] == {"column_3": 2, "column_4": 1}


@pytest.mark.parametrize(
    "text",
    [
        "1 001.Auk\n2 002.Wren\n",
        "002.Wren 2\n001.Auk 1\n",
        "id,name\n1,001.Auk\n2,002.Wren\n",
        '{"1": "001.Auk", "2": "002.Wren"}',
        '{\n "001.Auk": 1,\n "002.Wren": 2\n}',
        '["none", "001.Auk", "002.Wren"]',
        '{"id2label": {"1": "001.Auk", "2": "002.Wren"}}',
    ],
)
def test_a_label_maps_own_numbers_are_used(tmp_path, text):
    dataset(tmp_path, ["set/a.jpg", "set/b.jpg"], {"l.txt": ["a.jpg 2", "b.jpg 1"], "map": text})
    assert Plan(tmp_path / "set", labels=tmp_path / "l.txt", label_map=tmp_path / "map").named == [
        "002.Wren",
        "001.Auk",
    ]


def test_names_that_end_in_numbers_are_only_names(tmp_path):
    dataset(tmp_path, ["set/a.jpg"], {"l.txt": ["a.jpg 1"], "map": ["Boeing 747", "Airbus 320"]})
    assert Plan(tmp_path / "set", labels=tmp_path / "l.txt", label_map=tmp_path / "map").named == [
        "Airbus 320"
    ]


INNER = filled({"ant/1.jpg": None, "ant/1.txt": "an ant", "bee/2.jpg": None})


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.zip", zipped({"train.zip": zipped(INNER)})),
        ("a.zip", zipped({"train.zip": zipped(INNER)}, zipfile.ZIP_STORED)),
        ("a.zip", zipped({"all.zip": zipped({"train.tar.gz": tar(INNER, "w:gz")})})),
        ("a.tar", tar({"train.zip": zipped(INNER)})),
        ("a.tgz", tar({"train.tgz": tar(INNER, "w:gz")}, "w:gz")),
    ],
    ids=range(5),
)
def test_archives_inside_archives(tmp_path, name, data):
    plan = Plan(dataset(tmp_path, {name: data}) / name)
    assert plan.images == [INNER["ant/1.jpg"], INNER["bee/2.jpg"]] and plan.fields[0] == {"txt": b"an ant"}
    assert plan.named == ["ant", "bee"] and plan.splits == ["train"] * 2


def test_a_damaged_inner_zip_is_a_skip(tmp_path):
    data = zipped({"bad.zip": zipped(INNER)[:-30], "good.zip": zipped(INNER)})
    plan = Plan(dataset(tmp_path, {"a.zip": data}) / "a.zip")
    assert plan.names[0] == "bad" and "cannot be read" in str(plan.images[0]) and len(plan.names) == 3


@pytest.mark.parametrize(("encoding", "classes"), [("cp932", ["ソ連", "表示"]), ("gbk", ["苹果", "香蕉"])])
def test_names_in_a_zips_unstated_code_page(tmp_path, encoding, classes):
    data = zipped(filled(["AAAA/1.jpg", "BBBB/1.jpg"]))
    for placeholder, name in zip((b"AAAA/", b"BBBB/"), classes, strict=True):
        data = data.replace(placeholder, name.encode(encoding) + b"/")
    plan = Plan(dataset(tmp_path, {"a.zip": data}) / "a.zip")
    assert [name.encode("utf-8", "surrogateescape").decode(encoding) for name in plan.named] == classes
    assert "--zip-encoding" in plan.notes
    assert Plan(tmp_path / "a.zip", zip_encoding=encoding).named == classes
