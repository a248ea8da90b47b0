"""Files that say what numeric labels mean: the ImageNet devkit's map, or class names in index order."""

import io
import re
from dataclasses import dataclass

from qmfdist.errors import QmfdistError
from qmfdist.sources.item import Tag
from qmfdist.sources.tables.text import TextFile
from qmfdist.storage.filesystem import Location, MissingError

_DEVKIT_FILES = ("meta.mat", "map_clsloc.txt", "meta_clsloc.mat")
_DEVKIT_LINE = re.compile(r"(n\d{8})[\s,;]+(\d+)(?:[\s,;]|$)")
_WNID_FIRST = re.compile(r"n\d{8}\b")


@dataclass(frozen=True)
class LabelMap:
    location: Location
    devkit: dict[int, str]
    """Wnids by devkit id, or empty."""
    classes: tuple[str, ...] = ()
    """Class names by index, or empty."""

    def translate(self, tag: Tag) -> Tag:
        if not isinstance(tag, int):
            if tag is not None and self.classes and tag not in self.classes:
                raise QmfdistError(f"{self.location} does not list the class {tag!r}")
            return tag
        if not (tag in self.devkit or tag < len(self.classes)):
            hint = " Devkit ids count from 1; model indices need no map." if self.devkit and tag == 0 else ""
            raise QmfdistError(f"{self.location} has no class for the label {tag}.{hint}")
        return self.devkit.get(tag, tag)


def read_label_map(location: Location) -> LabelMap:
    if location.name.lower().endswith(".mat"):
        return LabelMap(location, _read_mat(location))
    lines = [line.strip() for line in TextFile(location).lines() if line.strip()]
    if not lines:
        raise QmfdistError(f"{location} is empty")
    rows = [match for line in lines if (match := _DEVKIT_LINE.match(line))]
    if len(rows) >= max(len(lines) - 1, 1):  # all but a header
        return LabelMap(location, {int(row[2]): row[1] for row in rows})
    # Kaggle's LOC_synset_mapping.txt and Caffe's synset_words.txt follow each wnid with words.
    return LabelMap(location, {}, tuple(line[:9] if _WNID_FIRST.match(line) else line for line in lines))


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
    from scipy.io import loadmat

    data = location.read()
    try:
        synsets = loadmat(io.BytesIO(data), squeeze_me=True)["synsets"].reshape(-1)
        column = next(name for name in synsets.dtype.names if re.fullmatch(r"ILSVRC\d+_ID", name))
        return {int(synset[column]): str(synset["WNID"]) for synset in synsets}
    except Exception as error:  # scipy has no error of its own for a damaged file
        raise QmfdistError(f"{location} is not the ImageNet devkit's table of synsets ({error!r})") from None
