"""Which column of a Parquet or Arrow file holds the images, which the labels, and which are masks."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from itertools import islice
from typing import Any

import pyarrow as pa

from qmfdist.errors import QmfdistError
from qmfdist.sources import words
from qmfdist.sources.containers.columnar import Columnar, element, file_of, holds_files, is_list
from qmfdist.sources.containers.features import class_names
from qmfdist.sources.containers.row_fields import row_parts
from qmfdist.sources.containers.row_texts import LABEL
from qmfdist.sources.item import Part
from qmfdist.sources.pixels.looks import Looks, inspect
from qmfdist.sources.reading import Reading
from qmfdist.sources.tables.choice import chosen_column, find_column
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.values import SPLIT_HEADS

_IMAGES = ("image", "img", "jpg", "jpeg", "png", "webp")
_LABELS = ("label", "labels", "fine_label", "cls", "class", "target")
_NAMES = ("path", "file_name", "filename", "name")
_KEYS = ("key", "__key__")
_SAMPLE = 8


@dataclass
class Columns:
    image: str
    name: str | None
    """Where the images have no paths of their own."""
    label: str | None
    classes: list[str]
    label_is_open: bool = False
    """Whether the labels are texts, which `row_texts` has yet to judge."""
    splits: list[str] = field(default_factory=list)
    """The columns that may hold splits."""
    parts: tuple[Part, ...] = ()
    notes: list[str] = field(default_factory=list)


def holds_images(file: Columnar, format1: bool) -> bool:
    """Whether a column of bytes is named as images are, or starts with some. Checksums are neither."""
    binary = [column.name for column in file.schema if holds_files(column.type, format1)]
    if format1 or any(name.lower().removesuffix("s") in _IMAGES for name in binary):
        return bool(binary)
    return any(_looks(file, name) for name in binary)


def refuse_repeats(file: Columnar, where: object) -> None:
    for name, count in Counter(file.schema.names).items():
        if count > 1:
            raise QmfdistError(f"{where} has {count} columns called {name!r}; give each a name of its own")


def _looks(file: Columnar, column: str) -> list[Looks]:
    cells = (row[column] for group in range(file.groups) for row in file.rows(group, [column], _SAMPLE))
    firsts = (cell[0] if isinstance(cell, list) else cell for cell in islice(cells, 8 * _SAMPLE) if cell)
    return list(filter(None, map(inspect, islice(filter(None, map(file_of, firsts)), _SAMPLE))))


def choose_columns(file: Columnar, where: object, reading: Reading) -> Columns | None:
    """None for a file with no images."""
    kinds = dict(zip(file.schema.names, file.schema.types, strict=True))

    @cache
    def looks(column: str) -> list[Looks]:
        return _looks(file, column)

    def is_mask(column: str) -> bool:
        named = words.names_masks(column)
        votes = [each.is_mask or (each.lossless and (named or each.deep)) for each in looks(column)]
        return 2 * sum(votes) > len(votes)

    binary = [
        name
        for name, kind in kinds.items()
        if holds_files(kind, reading.format1) and not (reading.format1 and is_list(kind))
    ]
    if not binary:
        return None
    if not reading.format1:
        refuse_repeats(file, where)
        is_chosen = reading.image_column and find_column(reading.image_column, list(kinds)) in binary
        if not (is_chosen or holds_images(file, format1=False)):
            return None
    if reading.image_column:
        image = chosen_column(reading.image_column, list(kinds), where, "--image-column")
        if image not in binary:
            raise QmfdistError(
                f"{where}: the column {image!r} holds no image bytes; choose from {', '.join(binary)}"
            )
    else:
        usual = [name for name in binary if name in _IMAGES] or binary
        likely = (
            usual
            if usual[0] in _IMAGES or len(usual) == 1
            else [n for n in usual if looks(n) and not is_mask(n)]
        )
        if not likely or (len(likely) > 1 and likely[0] not in _IMAGES):
            raise QmfdistError(
                f"{where}: any of {', '.join(likely or binary)} could hold the images; choose one with "
                "--image-column"
            )
        image = likely[0]

    cell = element(kinds[image])
    has_paths = pa.types.is_struct(cell) and cell.get_field_index("path") >= 0
    names = (name for name in (*_NAMES, *(() if reading.format1 else _KEYS)) if _is_scalar(kinds.get(name)))
    columns = Columns(image, None if has_paths else next(names, None), None, [])
    _choose_label(columns, file, kinds, where, reading)
    if not reading.format1:
        columns.splits = [name for name in kinds if plain(name) in SPLIT_HEADS and _is_text(kinds[name])]
        masks = [name for name in binary if name != image and not is_list(kinds[name]) and is_mask(name)]
        parts = row_parts(file, image, masks)
        columns.parts = tuple(part for part in parts if part[2] != columns.label)
        if columns.label and _is_text(kinds[columns.label]) and not columns.classes:
            name = next(name for name, _, column in parts if column == columns.label)
            columns.label_is_open, columns.parts = True, (*columns.parts, (name, LABEL, columns.label))
    return columns


def _choose_label(
    columns: Columns, file: Columnar, kinds: dict[str, Any], where: object, reading: Reading
) -> None:
    named = {name: names for name, feature in file.features().items() if (names := class_names(feature))}
    if reading.no_labels:
        return
    if reading.label_column:
        likely = [chosen_column(reading.label_column, list(kinds), where, "--label-column")]
    else:
        likely = [name for name in _LABELS if name in kinds and not holds_files(kinds[name], reading.format1)]
        likely = [name for name in likely if _is_scalar(kinds[name])][:1] or likely[:1]
        likely = likely or [name for name in named if name in kinds and not reading.format1]
    if len(likely) > 1:
        columns.notes.append(
            f"No labels were taken, since each of the columns {', '.join(likely)} holds classes. They are "
            "fields; choose one with --label-column."
        )
    elif likely and not _is_scalar(kinds[likely[0]]):
        columns.notes.append(
            f"The column {likely[0]} has several values in a cell, so it is a field and no label."
        )
    elif likely and not (reading.label_column or reading.format1) and _has_fractions(file, likely[0], kinds):
        columns.notes.append(f"The column {likely[0]} holds fractions, so it is a field and no label.")
    elif likely:
        columns.label, columns.classes = likely[0], named.get(likely[0], [])


def _is_scalar(kind: Any) -> bool:
    return kind is not None and not pa.types.is_nested(kind)


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _has_fractions(file: Columnar, column: str, kinds: dict[str, Any]) -> bool:
    if not (pa.types.is_floating(kinds[column]) or pa.types.is_decimal(kinds[column])):
        return False
    cells = (row[column] for group in range(file.groups) for row in file.rows(group, [column]))
    return any(cell != int(cell) if isinstance(cell, Decimal) else cell and cell % 1 > 0 for cell in cells)
