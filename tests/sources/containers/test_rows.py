"""What the columns of Parquet and Arrow files become."""

import tracemalloc
from decimal import Decimal

import pyarrow as pa
import pytest
from plans import Plan, arrow, dataset, image_cells, parquet, picture

from qmfdist import QmfdistError
from qmfdist.sources import Source
from qmfdist.sources.reading import Reading


@pytest.fixture(params=[parquet, arrow])
def shards(request, tmp_path):
    """Writes a file for each mapping of columns, with images unless it has some."""

    def write(*files, features=None):
        for n, columns in enumerate(files):
            columns = {"image": image_cells(len(next(iter(columns.values()))))} | columns
            dataset(tmp_path, {f"part-{n}.{request.param.__name__}": request.param(columns, features)})
        return tmp_path

    return write


def format1(folder):
    return Source(Source.parse(folder).urls, reading=Reading(format1=True)).scan()


def test_other_members_of_the_images_struct_are_fields(shards):
    cells = [cell | {"caption": text} for cell, text in zip(image_cells(2), "ab", strict=True)]
    expected = [{"image.caption": "a"}, {"image.caption": "b"}]
    assert Plan(shards({"image": cells})).fields == expected
    assert Plan(shards({"image": [cells]})).fields == expected


def test_no_field_takes_anothers_name(shards):
    assert Plan(shards({"a/b": [1], "a_b": [2]})).fields == [{"a_b~2": 1, "a_b": 2}]


def test_a_repeated_column_is_refused(tmp_path):
    rows = pa.Table.from_arrays([pa.array(image_cells(1)), [1], [2]], ["image", "x", "x"])
    with pytest.raises(QmfdistError, match="2 columns called 'x'"):
        Plan(dataset(tmp_path, {"a.parquet": parquet(rows)}))
    assert len(format1(tmp_path)) == 1


def test_another_file_keeps_its_path(shards):
    plan = Plan(shards({"audio": [{"bytes": b"RIFF", "path": "k.wav"}, None]}))
    assert plan.fields == [{"audio": b"RIFF", "audio.path": "k.wav"}, {}]


def test_only_minus_one_means_no_label(shards):
    folder = shards({"label": [-1, 1, -2]})
    with pytest.raises(QmfdistError, match=r"-2 is negative.*--no-labels"):
        Plan(folder)
    assert Plan(folder, no_labels=True).fields[2] == {"label": -2}


def test_other_class_columns_keep_their_names(shards):
    kind = {"_type": "ClassLabel", "names": ["ant", "bee"]}
    objects = {"_type": "Sequence", "feature": {"kind": kind, "area": {"_type": "Value"}}}
    columns = {"label": [0], "coarse": [1], "objects": [{"kind": [1, -1], "area": [5, 6]}]}
    (fields,) = Plan(shards(columns, features={"label": kind, "coarse": kind, "objects": objects})).fields
    assert fields == {
        "coarse": 1,
        "coarse.name": "bee",
        "objects": columns["objects"][0],
        "objects.name": {"kind": ["bee", None]},
    }


def test_captions_are_no_labels(shards):
    texts = [f"a long caption about thing number {n}" for n in range(30)]
    folder = shards({"label": texts[:29]}, {"label": texts[29:]})
    plan = Plan(folder)
    assert plan.unlabelled and [fields["label"] for fields in plan.fields] == texts
    assert "--label-column label" in plan.notes and Plan(folder, label_column="label").named == texts


def test_long_class_names_are_judged_over_all_files(shards):
    texts = [f"a bird of kind {letter}" for letter in "abc"]
    plan = Plan(shards({"label": texts * 3}, {"label": texts}))
    assert plan.named == texts * 4 and plan.fields == [{}] * 12
    assert plan.listing.plan["labels"] == "column label"


def test_several_labels_in_a_cell_are_a_list_in_every_file(shards):
    plan = Plan(shards({"labels": ["a", "c"]}, {"labels": ["a|b", None]}))
    assert [fields.get("labels") for fields in plan.fields] == [["a"], ["c"], ["a", "b"], None]
    assert plan.labels == [None] * 4 and plan.classes == ["a", "b", "c"] and "several labels" in plan.notes


def test_format_1_takes_labels_as_they_stand(tmp_path):
    dataset(tmp_path, {"a.parquet": parquet({"image": image_cells(2), "label": ["a|b", "a"]})})
    assert format1(tmp_path).classes == ("a", "a|b")
    dataset(tmp_path, {"a.parquet": parquet({"image": image_cells(2), "label": [-2, 0]})})
    assert [item.label for item in format1(tmp_path)] == [None, 0]


def test_a_column_of_splits(shards):
    files = {"split": pa.array(["train", "query", "gallery"]).dictionary_encode()}, {"split": ["rest", None]}
    assert Plan(shards(*files)).splits == ["train", "query", "gallery", "rest", None]


def test_a_column_of_splits_overrules_the_folder(tmp_path):
    rows = parquet({"image": image_cells(3), "split": ["val", "test", None], "label": ["valve", "a", "a"]})
    assert Plan(dataset(tmp_path, {"train/0.parquet": rows})).splits == ["val", "test", "train"]


def test_a_column_that_is_not_of_splits_is_named(shards):
    plan = Plan(shards({"split": ["train", "left", "right"]}))
    assert plan.splits == [None] * 3 and "gave no splits" in plan.notes


def test_lists_of_images_are_listed_a_few_rows_at_a_time(tmp_path):
    image = picture(0) + bytes(50_000)
    source = Source.parse(dataset(tmp_path, {"a.parquet": parquet({"images": [[image]] * 400})}))
    source.scan()
    tracemalloc.start()
    try:
        assert len(source.scan()) == 400 and tracemalloc.get_traced_memory()[1] < 100 * len(image)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("images", [2, 20])
def test_a_table_may_have_a_column_of_bytes(tmp_path, images):
    names = [f"{n}.jpg" for n in range(30)]
    rows = parquet({"file_name": names, "label": ["x", "y"] * 15, "md5": [name.encode() for name in names]})
    plan = Plan(dataset(tmp_path, names[:images], {"metadata.parquet": rows}))
    assert len(plan.names) == images and plan.named[:2] == ["x", "y"] and plan.fields[0] == {"md5": b"0.jpg"}


def test_bytes_beside_the_names_are_no_labels(tmp_path):
    rows = parquet({"file_name": ["a.jpg", "b.jpg"], "md5": [b"1", b"2"]})
    assert Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], {"train.parquet": rows})).unlabelled


def test_a_time_beyond_pythons_becomes_its_text(shards):
    times = pa.array([[2**60], [0]], pa.list_(pa.timestamp("us")))
    far, near = Plan(shards({"at": times, "day": pa.array([2**30, 0], pa.date32())})).fields
    assert far["at"][0].startswith("38504-") and far["day"].startswith("2941775-")
    assert str(near["day"]) == "1970-01-01"


def test_images_in_binary_views(tmp_path):
    rows = arrow({"image": pa.array([picture(0)], pa.binary_view())})
    assert Plan(dataset(tmp_path, {"a.arrow": rows})).images == [picture(0)]


def test_decimals_are_read_as_floats_are(shards):
    plan = Plan(shards({"target": [Decimal("-1.5"), Decimal(2)]}))
    assert plan.unlabelled and "fractions" in plan.notes and plan.fields[0] == {"target": Decimal("-1.5")}
    assert Plan(shards({"target": [Decimal("1.0"), Decimal(0)]})).labels == [1, 0]
