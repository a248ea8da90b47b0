import json

import numpy as np
import pytest
from archives import png, tar, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from qmfdist import QmfdistError
from qmfdist.sources import Source

VALIDATION = [f"ILSVRC2012_val_{n:08}.JPEG" for n in (1, 2, 3, 4)]
DEVKIT_IDS, INDICES = [490, 361, 171, 822], [65, 970, 230, 809]
WNIDS = ["n01751748", "n09193705", "n02105855", "n04263257"]
GROUND_TRUTH = "".join(f"{number}\n" for number in DEVKIT_IDS)
CLSLOC = "".join(f"{wnid} {number} some_name\n" for wnid, number in zip(WNIDS, DEVKIT_IDS, strict=True))


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def scan(folder, text, images, file="labels.csv", **keywords):
    """The images are in a tar, and not in name order."""
    data = text if isinstance(text, bytes) else text.encode()
    write(folder, {file: data, "images.tar": tar(dict.fromkeys(images[1:] + images[:1], png(0)))})
    return Source.parse(folder / "images.tar", labels=folder / file, **keywords).scan()


def labels(listing, images):
    return [listing.find(images)[name].label for name in images]


@pytest.mark.parametrize(
    "text",
    [
        lines("{} {}", VALIDATION, INDICES),
        "ImageId,PredictionString\n" + lines("{:.23},{} 1 2 3 4 n01440764 5 6 7 8 ", VALIDATION, WNIDS),
        lines("{}", WNIDS),
        lines("{}", INDICES),
        lines("val/{}\t{}", VALIDATION, WNIDS),
    ],
)
def test_imagenets_forms(tmp_path, text):
    write(tmp_path, {"map_clsloc.txt": CLSLOC.encode()})  # which must not be applied to these
    assert labels(scan(tmp_path, text, VALIDATION), VALIDATION) == INDICES


def test_devkit_ids_go_through_the_devkits_map(tmp_path):
    synsets = np.array(list(zip(DEVKIT_IDS, WNIDS, strict=True)), [("ILSVRC2012_ID", "O"), ("WNID", "O")])
    write(tmp_path, {"text/map_clsloc.txt": CLSLOC.encode()})
    savemat(tmp_path / "meta.mat", {"synsets": synsets.reshape(-1, 1)})
    for folder in (tmp_path, tmp_path / "text"):
        listing = scan(folder, GROUND_TRUTH, VALIDATION)
        assert labels(listing, VALIDATION) == INDICES and listing.is_imagenet
    subset = scan(tmp_path / "other", GROUND_TRUTH, VALIDATION[1::2], label_map=tmp_path / "meta.mat")
    assert labels(subset, VALIDATION[1::2]) == INDICES[1::2] and subset.unused_labels == 2
    renamed = ["a.png", "b.png", "c.png", "d.png"]
    assert labels(scan(tmp_path, GROUND_TRUTH, renamed), renamed) == INDICES


@pytest.mark.parametrize(
    ("text", "images"),
    [
        (GROUND_TRUTH, VALIDATION),
        (GROUND_TRUTH, ["a.png", "b.png", "c.png", "d.png"]),
        (lines("{},{}", VALIDATION, DEVKIT_IDS), VALIDATION),
        ("name,ILSVRC2012_ID\na.png,7\n", ["a.png"]),
    ],
)
def test_devkit_ids_are_never_taken_for_model_indices(tmp_path, text, images):
    write(tmp_path, {"synsets.txt": "".join(f"n{n:08} words\n" for n in range(1000)).encode()})
    for label_map in (None, tmp_path / "synsets.txt"):
        with pytest.raises(QmfdistError, match=r"devkit ids.*meta\.mat"):
            scan(tmp_path, text, images, label_map=label_map)


IMAGES = ["in/café 1.v2.jpg", "in/b.PNG", "out/c.jpg"]


@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman"]
    ),
    delimiter=st.sampled_from([",", ";", "\t", "|", ", ", " "]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Labels of the 2024 set", "# exported"]),
    header=st.sampled_from([None, ("name", "label"), ("File_Name", "Class"), ("Datei", "Klasse")]),
    spell=st.sampled_from(
        [
            str,
            str.upper,
            lambda name: name.rpartition(".")[0],
            lambda name: name.split("/")[1],
            lambda name: "C:\\data\\" + name.replace("/", "\\"),
            lambda name: f'"./{name}"',
            lambda name: name.replace("é", "e\u0301"),
        ]
    ),
    values=st.sampled_from([(2, 0, 1), ("2.0", "0.0", "1.0"), ("zebra", "ant", "bee")]),
    swapped=st.booleans(),
)
def test_a_table_however_it_was_saved(
    tmp_path_factory, encoding, delimiter, end, title, header, spell, values, swapped
):
    rows = [header] * bool(header) + [
        (spell(name), str(value)) for name, value in zip(IMAGES, values, strict=True)
    ]
    text = end.join(
        [title, *(delimiter.join(row[:: -1 if swapped and delimiter != " " else 1]) for row in rows)]
    )
    data = (text if encoding.startswith("utf") else text.replace("e\u0301", "é")).encode(encoding)
    listing = scan(tmp_path_factory.mktemp("table"), data, IMAGES)
    assert (labels(listing, IMAGES), listing.unused_labels) == ([2, 0, 1], 0)


@pytest.mark.parametrize(
    "text",
    [
        '{"file_name": "a.jpg", "label": 1}\n\n{"label": 0, "file_name": "b.jpg"}\n',
        json.dumps([{"image": "a", "class": "y", "size": 3}, {"image": "b", "class": "x"}], indent=1),
        '{"a.jpg": 1, "b.jpg": 0}',
        "sep=;\nTitle;;\n;;\nid;path;label\n7;a.jpg;1\n;;\n8;b.jpg;0\n",
        ",name,label,class_name\n0,a.jpg,1,ant\n1,b.jpg,0,bee\n",
        'name,label\na.jpg,"z, y"\nb.jpg,x\na.jpg,"z, y"\n',
        "a.jpg 1.000000e+00\nb.jpg 0.000000e+00\n",
        "name,label\na.jpg,１\nb.jpg,0\nend of list\n",
        '// exported\n{"name": "a.jpg", "label": 1}\n{"name": "b.jpg", "label": 0}\n',
        "a.jpg golden retriever\nb.jpg beagle\n",
    ],
)
def test_more_tables(tmp_path, text):
    listing = scan(tmp_path, text, ["a.jpg", "b.jpg"])
    assert (labels(listing, ["a.jpg", "b.jpg"]), listing.unused_labels) == ([1, 0], 0)


def test_numbers_as_names(tmp_path):
    images = ["0.png", "1.png", "2.png"]
    for text in ("label,id\n1,0\n2,1\n0,2\n", "0,1\n1,2\n2,0\n"):
        assert labels(scan(tmp_path, text, images), images) == [1, 2, 0]


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "кот"), ("cp932", "猫の写真"), ("cp1250", "żółć")])
def test_the_code_page_is_told_from_the_images_names(tmp_path, encoding, name):
    listing = scan(tmp_path, f"{name}.jpg,{name}\n".encode(encoding), [f"{name}.jpg"])
    assert listing.classes == (name,) and not listing.notes


def test_a_code_page_with_no_evidence_is_not_guessed_in_silence(tmp_path):
    listing = scan(tmp_path, "a.jpg,café\n".encode("cp1252"), ["a.jpg"])
    assert listing.classes == ("café",) and "Windows-1252" in listing.notes[0]


def test_what_is_missing_on_either_side_is_counted(tmp_path):
    images = ["cat/a.jpg", "cat/b.jpg", "dog/c.jpg", "dog/d.jpg", "dog/e.jpg"]
    listing = scan(tmp_path, "x.jpg,5\ndog/a.jpg,4\na.jpg,3\nb.jpg,-1\nc.jpg,\nd.jpg,NA\n", images)
    assert labels(listing, images) == [3, None, None, None, None]
    assert (listing.unlabelled, listing.unused_labels) == (4, 2)


def test_spellings_of_a_class(tmp_path):
    images = ["a.jpg", "b.jpg", "c.jpg"]
    listing = scan(tmp_path, "a.jpg,café noir\nb.jpg,cafe\u0301\xa0noir\nc.jpg,Café noir\n", images)
    assert labels(listing, images) == [1, 1, 0] and "taken for two classes" in listing.notes[0]


def test_a_table_of_several_splits(tmp_path):
    write(tmp_path, {"val/a.png": png(0), "all.csv": b"train/a.png,1\ntest/a.png,3\nval/a.png,2\n"})
    assert Source.parse(tmp_path / "val", labels=tmp_path / "all.csv").scan()[0].label == 2


def test_a_list_of_class_names(tmp_path):
    write(tmp_path, {"classes.txt": b"zebra\nant\n"})
    listing = scan(tmp_path, "a.jpg,1\n", ["a.jpg"], label_map=tmp_path / "classes.txt")
    assert (listing.classes, listing[0].label) == (("zebra", "ant"), 1)
    with pytest.raises(QmfdistError, match="no class for the label 2"):
        scan(tmp_path, "a.jpg,2\n", ["a.jpg"], label_map=tmp_path / "classes.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("name,label\n", "no rows"),
        ("x.jpg,1\ny.jpg,2\n", "matches no image.*'x.jpg'.*'cat/a.jpg'"),
        ("a.jpg,1\n", "line 1.*ambiguous.*cat/a.jpg.*dog/a.jpg"),
        ("cat/a,1\n", "'cat/a' is ambiguous"),
        ("cat/a.jpg,1\n\ncat/a.jpg,2\n", "two labels, '1' on line 1 and '2' on line 3"),
        ("cat/a.jpg,1,2\n", "which column"),
        ("name,class,category\ncat/a.jpg,x,y\n", "which column"),
        ("name,label\ncat/a.jpg,tench, Tinca\n", "line 2 has more cells"),
        ('cat/a.jpg,"x\ndog/a.jpg,y\n', "quote is never closed"),
        ("cat/a.jpg,0.5\n", "line 1: '0.5' is neither"),
        ("cat/a.jpg,1\ncat/a.png,2\ndog/a.jpg,l\n", "line 3: 'l' stands in a column of numbers"),
        ("cat/a.jpg,1.000\n", "neither"),
        ("name,label\n,x\n,y\n,z\n", "only one is filled"),
        ("cat/a.jpg,é\ndog/a.jpg,é".encode() + b"\xff", "line 2.*save the file as UTF-8"),
        ("cat/a.jpg,-2\n", "negative"),
        ("cat/a.jpg,99999999999\n", "too large"),
        ("cat/a.jpg\ndog/a.jpg\n", "no labels"),
        ("0\n1\n", "2 labels and no names, but the source has 3 images"),
        ('{"name": "cat/a.jpg", "label": 1}\n{"name"\n', "line 2 is not valid JSON"),
        (b"PK\3\4\0\0\0\0abcdefgh", "save the sheet as CSV"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(QmfdistError, match=message):
        scan(tmp_path, text, ["cat/a.jpg", "cat/a.png", "dog/a.jpg"])


@pytest.mark.parametrize("form", ["{}.jpg;{}, or so", "{} {}", "{},{}", '{{"id": "{}", "label": "{}"}}'])
def test_a_few_images_from_the_end_of_a_long_table(tmp_path, form):
    listing = scan(tmp_path, lines(form, [f"x{n}" for n in range(300)], "ab" * 150), ["x298.jpg", "x299.jpg"])
    assert (labels(listing, ["x298.jpg", "x299.jpg"]), listing.unused_labels) == ([0, 1], 298)


def test_headings_and_titles_that_could_be_taken_for_data(tmp_path):
    images = ["image.png", "label.png"]
    for text in ("image,label\nimage,1\nlabel,0\n", "Validation labels\n1\n0\n"):
        assert labels(scan(tmp_path, text, images), images) == [1, 0]
