"""The fields in an image's own Parquet or Arrow row: their names, and their values.

Each is a part whose way ends in "column":

- "column", "mask column" and "split column" are a cell as it is
- "member column" is a member of the image's struct, and "path column" the path beside another file's bytes
- "names column" is a cell of class indices, by their names
- "list | column" is a text that is cut into a list, here at each `|`
"""

from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa

from qmfdist.sources.containers.columnar import Columnar, element, is_bytes
from qmfdist.sources.containers.features import has_classes, named
from qmfdist.sources.item import Part
from qmfdist.sources.tables.values import split_cell

_FILE = {"bytes", "path"}


def row_parts(file: Columnar, image: str, masks: Collection[str]) -> list[Part]:
    """The fields of all columns, each with a name of its own."""
    features = file.features()
    cells: list[Part] = []
    derived: list[Part] = []
    for column, kind in zip(file.schema.names, file.schema.types, strict=True):
        if column == image:
            members = (f"{image}.{member}" for member in _other_members(element(kind)))
            derived += [(member, "member column", member) for member in members]
            continue
        cells.append((column, "mask column" if column in masks else "column", column))
        if column not in masks and pa.types.is_struct(kind) and {each.name for each in kind} == _FILE:
            derived.append((f"{column}.path", "path column", column))
        if has_classes(features.get(column)):
            derived.append((f"{column}.name", "names column", column))
    taken = {name for name, _, _ in cells if "/" not in name}
    parts = [(_free(name, taken) if "/" in name else name, how, column) for name, how, column in cells]
    return parts + [(_free(name, taken), how, column) for name, how, column in derived]


def _other_members(kind: Any) -> list[str]:
    if not pa.types.is_struct(kind):
        return []
    binary = [each.name for each in kind if is_bytes(each.type)]
    own = "bytes" if "bytes" in binary else binary[0]
    return [each.name for each in kind if each.name not in (own, "path")]


def _free(wanted: str, taken: set[str]) -> str:
    name = stem = wanted.replace("/", "_")
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}~{number}"
    taken.add(name)
    return name


def columns_of(parts: Collection[Part]) -> list[str]:
    """The columns to read for these parts, beside the image's."""
    return list(dict.fromkeys(column for _, how, column in parts if how != "member column"))


def value_of(part: Part, row: Mapping[str, Any], image: str, own: Any, features: Mapping[str, Any]) -> Any:
    """`own` is the image's cell, in the column `image`."""
    _, how, column = part
    if how == "member column":
        return own[column.removeprefix(f"{image}.")]
    if (cell := row[column]) is None:
        return None
    if how == "path column":
        return cell["path"]
    if how == "names column":
        return named(cell, features[column])
    if how.startswith("list "):
        return split_cell(how.removeprefix("list ").removesuffix(" column"), cell)
    # Hugging Face wraps a file's bytes with its path.
    return cell["bytes"] if isinstance(cell, dict) and cell.keys() == _FILE and cell["bytes"] else cell
