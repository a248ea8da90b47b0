"""Files that say what numeric labels mean: the ImageNet devkit's map, or class names in index order."""

import csv
import re
from dataclasses import dataclass
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources.item import Tag
from qmfdist.sources.tables import matlab
from qmfdist.sources.tables.records import parse
from qmfdist.sources.tables.text import Member, TextFile
from qmfdist.storage.filesystem import Location, MissingError

_DEVKIT_FILES = ("meta.mat", "map_clsloc.txt", "meta_clsloc.mat")
_DEVKIT_LINE = re.compile(r"(n\d{8})[\s,;]+(\d+)(?:[\s,;]|$)")
_HIGHEST = 1 << 20
_WNID_FIRST = re.compile(r"n\d{8}\b")


@dataclass(frozen=True)
class LabelMap:
    location: object
    devkit: dict[int, str]
    """Wnids by devkit id, or empty."""
    classes: tuple[str, ...] = ()
    """Class names by index, or empty."""
    gaps: frozenset[int] = frozenset()
    """The indices that a numbered map leaves out."""
    numbered: bool = False

    def covers(self, numbers: set[int]) -> bool:
        """Whether it names them all. Unnumbered names may count from 0 or from 1, unless a label is 0."""
        named = all(number < len(self.classes) and number not in self.gaps for number in numbers)
        return named and (self.numbered or 0 in numbers)

    def translate(self, tag: Tag) -> Tag:
        if not isinstance(tag, int):
            if tag is not None and self.classes and tag not in self.classes:
                raise QmfdistError(f"{self.location} does not list the class {tag!r}")
            return tag
        if not (tag in self.devkit or (tag < len(self.classes) and tag not in self.gaps)):
            hint = " Devkit ids count from 1; model indices need no map." if self.devkit and tag == 0 else ""
            raise QmfdistError(f"{self.location} has no class for the label {tag}.{hint}")
        return self.devkit.get(tag, tag)


def read_label_map(location: Location | Member, format1: bool = False) -> LabelMap:
    if isinstance(location, Location) and location.name.lower().endswith(".mat"):
        return LabelMap(location, _read_mat(location))
    lines = [line.strip() for line in TextFile(location).lines() if line.strip()]
    if not lines:
        raise QmfdistError(f"{location} is empty")
    rows = [match for line in lines if (match := _DEVKIT_LINE.match(line))]
    if len(rows) >= max(len(lines) - 1, 1):  # all but a header
        return LabelMap(location, {int(row[2]): row[1] for row in rows})
    if not format1 and lines[0][0] in "[{":
        return numbered_map(location, _from_json(parse("\n".join(lines), location, 1), location))
    if not format1 and (numbered := _from_lines(lines)):
        return numbered_map(location, numbered)
    # Kaggle's LOC_synset_mapping.txt and Caffe's synset_words.txt follow each wnid with words.
    return LabelMap(location, {}, tuple(line[:9] if _WNID_FIRST.match(line) else line for line in lines))


def numbered_map(location: object, names: dict[int, str]) -> LabelMap:
    """The map's own numbers are the labels. A number that it leaves out is its own name."""
    if not 0 <= min(names) <= max(names) < _HIGHEST:
        raise QmfdistError(f"{location}: its numbers must be from 0 to {_HIGHEST - 1:,}")
    indices = range(max(names) + 1)
    classes = tuple(names.get(index, str(index)) for index in indices)
    return LabelMap(location, {}, classes, frozenset(indices) - names.keys(), numbered=True)


def _from_json(value: Any, location: object) -> dict[int, str]:
    """A list of names, or a mapping between numbers and names in either direction."""
    if isinstance(value, dict):
        value = value.get("id2label") or value.get("categories") or value
    if isinstance(value, list) and all(
        isinstance(each, dict) and {"id", "name"} <= each.keys() for each in value
    ):
        value = {each["id"]: each["name"] for each in value}
    pairs = list(value.items() if isinstance(value, dict) else enumerate(value))
    if all(type(number) is int for _, number in pairs):
        pairs = [(number, name) for name, number in pairs]
    # Keras gives each index a wnid and a name.
    pairs = [(number, name[0] if isinstance(name, list) and name else name) for number, name in pairs]
    names = {int(number): name for number, name in pairs if str(number).isdecimal() and isinstance(name, str)}
    if not names or len(names) < len(pairs):
        raise QmfdistError(f'{location} is no list of class names, and no mapping such as {{"0": "cat"}}')
    return names


def _from_lines(lines: list[str]) -> dict[int, str]:
    """Lines that each hold a number and a name, under a header or not. "Boeing 747" is only a name."""
    for delimiter in "\t,;: ":
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        ]
        if delimiter in ": ":  # the name may hold it too
            tables = [
                [line.split(delimiter, 1) for line in lines],
                [line.rsplit(delimiter, 1) for line in lines],
            ]
            tables = [[[cell.strip(" '\"") for cell in row] for row in table] for table in tables]
        else:
            tables = [rows]
        for table in tables:
            body = table if any(cell.isdecimal() for cell in table[0]) else table[1:]
            if names := _numbered(body):
                return names
    return {}


def _numbered(rows: list[list[str]]) -> dict[int, str]:
    width = min(map(len, rows), default=0)
    columns = [[row[n] for row in rows] for n in range(width)]
    distinct = [column for column in columns if len(set(column)) == len(column)]
    numbers = next((column for column in distinct if all(map(str.isdecimal, column))), None)
    names = next((column for column in columns if not all(map(str.isdecimal, column))), None)
    if not (numbers and names) or min(map(int, numbers)) > 1 or 10 * len(set(names)) < 9 * len(names):
        return {}
    return dict(zip(map(int, numbers), names, strict=True))


def find_devkit_map(labels: Location) -> LabelMap | None:
    """The devkit keeps its map in the folder of its ground truth."""
    for name in _DEVKIT_FILES:
        try:
            if (labels.parent / name).stat():
                return read_label_map(labels.parent / name)
        except MissingError:
            continue
    return None


def _read_mat(location: Location) -> dict[int, str]:
    try:
        synsets = matlab.read_table(location.read(), "synsets")
        first = synsets[0] if synsets else {}
        ids = [name for name in first if re.fullmatch(r"ILSVRC\d+_ID", name)]
        if not (ids and "WNID" in first):
            raise ValueError("it lacks the columns of ids and of wnids")
        return {int(synset[ids[0]]): str(synset["WNID"]) for synset in synsets}
    except (ValueError, TypeError, OverflowError) as error:
        raise QmfdistError(f"{location} is not the ImageNet devkit's table of synsets: {error}") from None
