"""Which folders are splits, which are classes, and which are neither."""

import pytest
from archives import tar, zipped
from plans import WNID_INDICES, WNIDS, Plan, coco, dataset, filled, mask, parquet

from qmfdist import QmfdistError, UsageError
from qmfdist.sources import Source


def tree(*folders, files=("1.jpg", "2.jpg")):
    return [f"{folder}/{name}" for folder in folders for name in files]


def test_splits_share_one_list_of_classes(tmp_path):
    plan = Plan(dataset(tmp_path, ["train/ant/1.jpg", "train/bee/1.jpg", "val/bee/1.jpg", "test/1.jpg"]))
    assert plan.splits == ["test", "train", "train", "val"] and plan.labels == [None, 0, 1, 1]


@pytest.mark.parametrize(
    ("folders", "splits", "classes"),
    [
        (["train2017", "unlabeled2017", "val2017"], ["train2017", "unlabeled2017", "val2017"], [None] * 3),
        (["set/Test/ant", "set/Training/bee"], ["Test", "Training"], ["ant", "bee"]),
        (["seg_test/seg_test/ant", "seg_train/seg_train/bee"], ["seg_test", "seg_train"], ["ant", "bee"]),
        (["ant/test", "ant/train", "bee/train"], ["test", "train", "train"], ["ant", "ant", "bee"]),
        (["test/bus", "test/train", "train/train"], ["test", "test", "train"], ["bus", "train", "train"]),
        (
            ["train-0000/ant", "train-0001/bee", "val-0000/ant"],
            ["train", "train", "val"],
            ["ant", "bee", "ant"],
        ),
        (["train_images_0", "train_images_1", "val_images_0"], ["train", "train", "val"], [None] * 3),
        (["train-00000-of-00002", "train-00001-of-00002"], ["train", "train"], [None, None]),
        (["train-00000-of-00001"], ["train"], [None]),
        (["train2017-003", "val2017-000"], ["train2017", "val2017"], [None, None]),
        (
            ["train-000/train/ant", "train-001/train/bee", "val-000/val/ant"],
            ["train", "train", "val"],
            ["ant", "bee", "ant"],
        ),
        (["train-000/bus", "train-001/train"], ["train", "train"], ["bus", "train"]),
        (["test_1", "test_2", "train_2017"], ["test_1", "test_2", "train_2017"], [None] * 3),
        (["train_0", "train_1", "val_0", "val_1"], ["train_0", "train_1", "val_0", "val_1"], [None] * 4),
        (["bus_000", "car_001", "train_002"], [None] * 3, ["bus_000", "car_001", "train_002"]),
        (["images/train", "images/val"], ["train", "val"], [None, None]),
        (["freight_train", "steam_train"], [None, None], ["freight_train", "steam_train"]),
        (["bus", "test_tube", "train"], [None] * 3, ["bus", "test_tube", "train"]),
        (["a/ant", "a/bee", "b/ant", "b/bee"], ["a", "a", "b", "b"], ["ant", "bee"] * 2),
        (["ant/images", "bee/images"], [None, None], ["ant", "bee"]),
        (["ant/2019", "ant/2020", "bee/2021"], [None] * 3, ["ant", "ant", "bee"]),
        (["test_tube", "train"], [None, None], ["test_tube", "train"]),
        (["x/train/ant", "x/x/train/bee", "x/x/val/ant"], ["train", "train", "val"], ["ant", "bee", "ant"]),
        (["test/unknown", "train/ant", "train/bee"], ["test", "train", "train"], [None, "ant", "bee"]),
        (
            [f"fold{n}/{c}" for n in (1, 2, 3) for c in ("ant", "bee")],
            [f"fold{n}" for n in (1, 1, 2, 2, 3, 3)],
            ["ant", "bee"] * 3,
        ),
        (["1000", "2000", "3000"], [None] * 3, ["1000", "2000", "3000"]),
        (["0", "1"], [None, None], ["0", "1"]),
        (["00000", "00001"], [None, None], ["00000", "00001"]),
        (["a/abbey", "a/arena/hockey", "b/barn"], [None] * 3, ["abbey", "arena/hockey", "barn"]),
    ],
)
def test_folders_that_are_plain_to_read(tmp_path, folders, splits, classes):
    plan = Plan(dataset(tmp_path, tree(*folders, files=["x1.jpg"])))
    assert (plan.splits, plan.named) == (splits, classes)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (tree("part1", "part2"), "parts of one dataset"),
        (tree("HAM_images_part_1", "HAM_images_part_2"), "parts of one dataset"),
        (tree("100CANON", "101CANON"), "parts of one dataset"),
        (tree("patient01", "patient02"), "patients or recordings"),
        (tree("00000", "01000", "02000"), "parts of one dataset"),
        (tree("2021-03-04", "2021-03-05"), "dates"),
        (["0a/0a12345678901234ff.jpg", "b7/b712345678901234ff.jpg"], "hashes"),
        (["HR/0001.png", "LR/0001x2.png"], "--field"),
        ([*tree("images"), "thumbs/1.jpg"], "only one of them"),
        (
            tree("Birds/crow", "Birds/wren", "Trees/oak"),
            "2 such as Birds (--class-level 1), or the 3 such as",
        ),
        (
            dict.fromkeys(tree("00000", "00001"))
            | dict.fromkeys(tree("00000", "00001", files=["1.txt", "2.txt"]), "a"),
            "shards",
        ),
        (
            dict.fromkeys(tree("rgb/bear", "rgb/bus"))
            | dict.fromkeys(tree("gt/bear", "gt/bus", files=["1.png", "2.png"]), mask()),
            "masks",
        ),
    ],
)
def test_doubtful_folders_give_no_class_and_say_what_settles_it(tmp_path, files, cause):
    plan = Plan(dataset(tmp_path, files))
    assert plan.unlabelled and cause in plan.notes and "--class-level 1" in plan.notes
    assert None not in Plan(tmp_path, class_level=1).labels


def test_a_class_level_settles_nested_folders(tmp_path):
    dataset(tmp_path, tree("train/Birds/crow", "train/Birds/wren/young", "train/Trees/oak", files=["1.jpg"]))
    assert Plan(tmp_path, class_level=1).named == ["Birds", "Birds", "Trees"]
    assert Plan(tmp_path, class_level=2).named == ["crow", "wren", "oak"]
    assert Plan(tmp_path, class_level=-1).named == ["crow", "young", "oak"]
    assert Plan(tmp_path, no_labels=True).unlabelled


def test_files_named_after_their_folders_settle_it_too(tmp_path):
    folders = {"Fruit/Kiwi": "Kiwi", "Fruit/Pear/Anjou": "Anjou", "Roots/Beet": "Beet"}
    plan = Plan(dataset(tmp_path, [f"{folder}/{name}_1.jpg" for folder, name in folders.items()]))
    assert plan.named == list(folders.values())


@pytest.mark.parametrize("packed", [False, True])
def test_an_empty_class_keeps_its_label(tmp_path, packed):
    files = filled(["ant/1.jpg", "cow/1.jpg"])
    (dataset(tmp_path / "val", files) / "bee").mkdir()
    (tmp_path / "val.zip").write_bytes(zipped(files | {"bee/": b"", "ant/": b""}))
    plan = Plan(tmp_path / ("val.zip" if packed else "val"))
    assert plan.labels == [0, 2] and plan.classes == ["ant", "bee", "cow"] and "bee" in plan.notes


def test_imagenet_from_kaggles_root(tmp_path):
    root = "ILSVRC/Data/CLS-LOC"
    rows = [
        "ImageId,PredictionString",
        *(f"ILSVRC2012_val_0000001{n},{w} 1 2 3 4" for n, w in enumerate(WNIDS)),
    ]
    held_out = [
        f"{root}/{split}/ILSVRC2012_{split}_0000001{n}.JPEG" for split in ("test", "val") for n in range(3)
    ]
    dataset(
        tmp_path, [f"{root}/train/{w}/{w}_7.JPEG" for w in WNIDS], held_out, {"LOC_val_solution.csv": rows}
    )
    plan = Plan(tmp_path)
    assert plan.labels == [None] * 3 + WNID_INDICES + [None] * 3 and len(plan.classes) == 1000
    assert "--label-column PredictionString" in plan.notes
    assert Plan(tmp_path, label_column="PredictionString").labels == [None] * 3 + WNID_INDICES * 2


def test_tiny_imagenets_validation_table_completes_the_folders(tmp_path):
    rows = [f"val_{n}.JPEG\t{w}\t0\t1\t{n}\t9" for n, w in enumerate(WNIDS)]
    images = [f"train/{w}/images/{w}_0.JPEG" for w in WNIDS] + [f"val/images/val_{n}.JPEG" for n in range(3)]
    assert Plan(dataset(tmp_path, images, {"val/val_annotations.txt": rows})).labels == WNID_INDICES * 2


def test_wnids_in_the_names_of_flat_archives(tmp_path):
    archives = {
        "train_images_0.tar.gz": tar(filled([f"{w}_5_{w}.JPEG" for w in WNIDS]), "w:gz"),
        "val_images.tar.gz": tar(
            filled([f"ILSVRC2012_val_0000000{n}_{w}.JPEG" for n, w in enumerate(WNIDS)]), "w:gz"
        ),
    }
    plan = Plan(dataset(tmp_path, archives))
    assert plan.labels == WNID_INDICES * 2 and plan.splits == ["train"] * 3 + ["val"] * 3


def test_wnids_beyond_the_thousand_are_numbered_in_order(tmp_path):
    plan = Plan(dataset(tmp_path, tree("n00001740", *WNIDS, "n15299783", files=["a.JPEG"])))
    assert plan.labels == [0, 1, 2, 3, 4] and "sorted order" in plan.notes


def test_a_subset_of_wnids_is_renumbered_by_a_list(tmp_path):
    dataset(tmp_path, tree(*(f"set/{w}" for w in WNIDS), files=["a.JPEG"]), {"wnids.txt": WNIDS})
    assert Plan(tmp_path / "set", label_map=tmp_path / "wnids.txt").labels == [0, 1, 2]


def test_lists_give_splits_and_carve_them_from_a_folder(tmp_path):
    lists = {"sets/train.txt": ["a"], "sets/val.txt": ["b"], "sets/trainval.txt": ["a", "b", "c"]}
    assert Plan(
        dataset(tmp_path / "1", tree("img", files=["a.jpg", "b.jpg", "c.jpg", "d.jpg"]), lists)
    ).splits == ["train", "val", "trainval", None]
    assert Plan(dataset(tmp_path / "2", tree("train", files=["a.jpg", "b.jpg"]), lists)).splits == [
        "train",
        "val",
    ]


def test_lists_that_disagree_give_no_split(tmp_path):
    lists = {"train1.txt": ["a.jpg"], "test1.txt": ["b.jpg"], "train2.txt": ["b.jpg"], "test2.txt": ["a.jpg"]}
    plan = Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], lists))
    assert plan.splits == [None, None] and "lists disagree" in plan.notes
    assert Plan(tmp_path, exclude="*2.txt").splits == ["train1", "test1"]


def test_a_list_of_several_columns_is_settled_by_the_folders(tmp_path):
    rows = ["train/Fruit/Pear/1.jpg, 0, 5", "train/Fruit/Fig/1.jpg, 1, 5", "train/Roots/Beet/1.jpg, 2, 6"]
    plan = Plan(dataset(tmp_path, [row.split(",")[0] for row in rows], {"train.txt": rows}))
    assert plan.classes == ["Pear", "Fig", "Beet"] and plan.labels == [1, 0, 2]
    assert [fields["column_3"] for fields in plan.fields] == [5, 5, 6]


def test_a_table_that_agrees_with_the_folders_does_not_renumber_them(tmp_path):
    plan = Plan(
        dataset(
            tmp_path,
            tree("ant", "bee", files=["1.jpg"]),
            {"all.csv": ["file,label", "ant/1.jpg,9", "bee/1.jpg,4"]},
        )
    )
    assert plan.labels == [0, 1] and plan.fields == [{"label": 9}, {"label": 4}] and not plan.notes


def test_a_table_that_differs_from_the_folders_is_never_passed_in_silence(tmp_path):
    rows = ["file,label", "north/1.jpg,sick", "north/2.jpg,well", "south/1.jpg,well", "south/2.jpg,sick"]
    plan = Plan(dataset(tmp_path, tree("north", "south"), {"all.csv": rows}))
    assert plan.named == ["sick", "well", "well", "sick"] and "--class-level 1" in plan.notes
    assert Plan(tmp_path, class_level=1).named == ["north", "north", "south", "south"]


@pytest.mark.parametrize(
    "table",
    [
        {"sample_submission.csv": ["id,label", "1.jpg,0", "2.jpg,0", "3.jpg,0"]},
        {"list_eval_partition.txt": ["1.jpg 0", "2.jpg 0", "3.jpg 1"]},
        {"images.txt": ["7 1.jpg", "8 2.jpg", "9 3.jpg"]},
        {"classes.csv": ["id,name", "1,ant", "2,bee", "3,cow"]},
        {"image_class_labels.txt": ["1 2", "2 2", "3 1"]},
        {"credits.csv": ["file,author", "1.jpg,A", "2.jpg,A", "3.jpg,B"]},
        {"scores.csv": ["file,label", "1.jpg,0.5", "2.jpg,0.25", "3.jpg,0.5"]},
        {"a_labels.csv": ["file,label", "1.jpg,0"], "b_labels.csv": ["file,label", "1.jpg,1"]},
        {"instances.json": coco(["1.jpg", "2.jpg", "3.jpg"], bbox=[1, 2, 3, 4])},
    ],
    ids=lambda table: next(iter(table)),
)
def test_tables_that_hold_no_labels(tmp_path, table):
    plan = Plan(dataset(tmp_path, ["1.jpg", "2.jpg", "3.jpg"], table))
    assert plan.unlabelled and set(plan.splits) == {None} and plan.attachments == sorted(table)


def test_a_training_table_never_labels_the_test_images_of_the_same_names(tmp_path):
    rows = ["id,label", "0.jpg,ant", "1.jpg,bee", "2.jpg,ant"]
    plan = Plan(
        dataset(tmp_path, ["test/0.jpg", "test/2.jpg", "train/0.jpg", "train/1.jpg"], {"train.csv": rows})
    )
    assert plan.named == [None, None, "ant", "bee"]


def test_a_metadata_file_in_each_split(tmp_path):
    tables = {
        f"{s}/metadata.csv": ["file_name,label,text", f"1.jpg,{n},{s}", f"2.jpg,1,{s}"]
        for n, s in ((0, "test"), (2, "train"))
    }
    plan = Plan(dataset(tmp_path, tree("test", "train"), tables))
    assert plan.labels == [0, 1, 2, 1] and [fields["text"] for fields in plan.fields] == plan.splits


def test_a_column_of_splits(tmp_path):
    rows = ["file,class,split", "1.jpg,ant,train", "2.jpg,bee,valid"]
    assert Plan(dataset(tmp_path, ["1.jpg", "2.jpg"], {"index.csv": rows})).splits == ["train", "valid"]


def test_an_unknown_heading_is_offered_and_not_guessed(tmp_path):
    rows = ["id,dx,site", *(f"s{n}.jpg,{'ab'[n % 2]},{'xy'[n // 2]}" for n in range(4))]
    plan = Plan(dataset(tmp_path, [f"s{n}.jpg" for n in range(4)], {"info.csv": rows}))
    assert plan.unlabelled and "--label-column dx" in plan.notes
    assert Plan(tmp_path, label_column="dx").named == list("abab")
    assert Plan(tmp_path, label_column=3).named == list("xxyy")
    with pytest.raises(QmfdistError, match=r"no column.*dx, site"):
        Plan(tmp_path, label_column="age")


def test_species_in_coco_style(tmp_path):
    names = tree("photos/Aves/0", "photos/Aves/1", "photos/Fungi/2", files=["a.jpg"])
    dataset(tmp_path, [f"set/{name}" for name in names], {"train.json": coco(names, ["crow", "wren", "cep"])})
    for plan in (Plan(tmp_path), Plan(tmp_path / "set", labels=tmp_path / "train.json")):
        assert plan.labels == [0, 1, 2] and plan.classes == ["crow", "wren", "cep"]


def test_numbers_get_names_from_the_one_list_that_fits(tmp_path):
    files = {
        "train.csv": ["image_id,label", "a.jpg,1", "b.jpg,0"],
        "label_num_to_name.json": {"0": "rust", "1": "rot"},
    }
    assert Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], files)).named == ["rot", "rust"]


def test_names_without_numbers_may_count_from_one_and_are_not_applied(tmp_path):
    files = {"train.csv": ["image_id,label", "a.jpg,1", "b.jpg,2"], "classes.txt": ["ant", "bee", "cow"]}
    assert Plan(dataset(tmp_path, ["a.jpg", "b.jpg"], files)).named == ["1", "2"]


def test_an_added_source_that_numbers_its_classes_otherwise(tmp_path):
    features = {"label": {"_type": "ClassLabel", "names": ["bee", "ant"]}}
    dataset(tmp_path, {"a.parquet": parquet({"image": [b"a", b"b"], "label": [0, 1]}, features)})
    assert [item.label for item in Source.parse(tmp_path).scan(classes=["ant", "bee"])] == [1, 0]


@pytest.mark.parametrize(
    "options",
    [
        {"class_level": 0},
        {"no_labels": True, "class_level": 1},
        {"labels": "a.csv", "no_labels": True},
        {"field": "masks/*"},
        {"field": "a=b", "no_fields": True},
        {"zip_encoding": "klingon"},
    ],
)
def test_options_that_make_no_sense(options):
    with pytest.raises(UsageError):
        Source.parse("photos", **options)


def test_a_table_of_one_label_for_every_test_image_is_a_placeholder(tmp_path):
    tables = {
        "train.csv": ["id,label", "a.jpg,0", "b.jpg,1"],
        "sample.csv": ["id,label", "c.jpg,0", "d.jpg,0"],
    }
    plan = Plan(dataset(tmp_path, ["test/c.jpg", "test/d.jpg", "train/a.jpg", "train/b.jpg"], tables))
    assert plan.labels == [None, None, 0, 1]


def test_stray_files_do_not_overrule_folders(tmp_path):
    images = tree("set/train/ant", "set/train/bee", "set/val/ant", "set/val/bee")
    review = ["file,label", *(f"{name},{'ok' if n % 2 else 'blurred'}" for n, name in enumerate(images))]
    plan = Plan(
        dataset(
            tmp_path, images, {"review.csv": review, "failed_test.txt": images[:1], "assets/banner.png": None}
        )
    )
    assert plan.named == [None] + ["ant", "ant", "bee", "bee"] * 2 and "--label-column label" in plan.notes
    assert plan.splits == [None] + ["train"] * 4 + ["val"] * 4


def test_an_empty_folder_outside_a_split_is_only_named(tmp_path):
    (dataset(tmp_path / "set", tree("ant", "cow")) / "checkpoints").mkdir()
    plan = Plan(tmp_path / "set")
    assert plan.classes == ["ant", "cow"] and "checkpoints" in plan.notes


def test_vocs_lists_of_each_class_are_no_labels(tmp_path):
    lists = {f"Main/train_{split}.txt": [f"{split}_1  1", f"{split}_2 -1"] for split in ("train", "val")}
    assert Plan(
        dataset(tmp_path, [f"JPEGImages/{s}_{n}.jpg" for s in ("train", "val") for n in (1, 2)], lists)
    ).unlabelled
