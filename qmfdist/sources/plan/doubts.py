"""The signs that folders are something other than classes."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from qmfdist.sources import words
from qmfdist.sources.containers.contents import MOST_PREVIEWS
from qmfdist.sources.plan.splits import SplitFolders, path_of

SHARD = re.compile(
    r"(.*[-_ ])?(part|shard|batch|chunk|folder|dir|image|img|archive|download|vol|data)s?[-_ .]?\d+"
    r"|(?-i:\d{3}[A-Z_]{5})",  # a camera's, as 100CANON
    re.IGNORECASE,
)
_RECORDINGS = re.compile(r"(patient|case|study|seq|sequence|scene|video|clip|run|session|exam|scan|mot)s?")
DATE = re.compile(r"(19|20)\d\d([-_.]?(0[1-9]|1[0-2])([-_.]?[0-3]\d)?)?")
_UNSORTED = {"all", "none", "unknown", "unlabeled", "unlabelled", "unsorted"}
IMAGE_FOLDERS = words.IMAGE_FOLDERS - {"image"}


@dataclass(frozen=True)
class Signs:
    """What else is known of the images."""

    first_files: Mapping[str, str]
    """The name of one image in each of the first folders."""
    empty_folders: Collection[str]
    root_names: Sequence[str]
    packed: bool
    captioned: bool
    """Nearly every image has a file of its own beside it, or a caption."""
    annotated: bool
    """Nearly every image has regions in a table, or a mask in a tree that repeats its folders."""
    masked: bool
    has_fields: bool
    listed_classes: Sequence[Collection[str]]
    """The names in each list of classes that the source holds."""


def why_not_classes(
    top: Counter[str], signs: Signs, parent: str, firsts: Mapping[str, str], mostly_outside: bool
) -> str | None:
    """`top` has the images of each folder, `firsts` the name of one in each, and `parent` holds them all."""
    names = list(top)
    if any(set(names) <= set(listed) for listed in signs.listed_classes):
        return None
    numbers = sorted(map(int, names)) if all(re.fullmatch(r"[0-9]{1,18}", name) for name in names) else []
    steps = {b - a for a, b in pairwise(numbers)}
    with_digits = all(re.search(r"\d", name) for name in names)
    if mostly_outside or any(name.lower() in IMAGE_FOLDERS for name in names):
        return "the dataset seems to lie beside them, or in only one of them"
    if all(map(SHARD.fullmatch, names)) or (len(steps) == 1 and numbers[0] == 0 and numbers[1] >= 1000):
        return "they are numbered like the parts of one dataset"
    if signs.captioned and numbers:
        return "they are numbered like shards, and each image has a caption"
    if all(DATE.fullmatch(name) and len(name) > 4 for name in names):
        return "they are dates"
    if firsts and all(
        len(name) <= 3 and re.match(r"[0-9a-f]{16}", file) and file.startswith(name)
        for name, file in firsts.items()
    ):
        return "they are the first letters of their files' hashes"
    if with_digits and all(_has_word(name if words.words(name) else parent, _RECORDINGS) for name in names):
        return "they are numbered like patients or recordings"
    versions = all(_has_word(name, words.VERSIONS) or (signs.masked and len(name) == 1) for name in names)
    if versions and len(set(top.values())) == 1 and _same_files(signs):
        return "they hold versions of the same images, which --field NAME=PATTERN can pair"
    one_each = with_digits and not numbers and set(top.values()) == {1}
    if (
        signs.annotated
        or (signs.masked and (with_digits or set(top.values()) == {1}))
        or (one_each and signs.has_fields)
    ):
        return "their images have masks or other files, and such folders are usually scenes or cases"
    return None


def _same_files(signs: Signs) -> bool:
    """By the numbers that their first files start with: `0001.png` and `0001x2.png`."""
    stems = (file.rpartition(".")[0] for file in signs.first_files.values())
    numbers = Counter(re.split(r"(?<=\d)\D", stem)[0] for stem in stems)
    return min(numbers.values()) > 1


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, words.words(name)))


def stray_folders(counts: Mapping[str, int], splits: SplitFolders) -> set[str]:
    """Folders that are no class: a README's pictures, `test/unknown`, and a small one beside the splits."""
    total = sum(counts.values())
    pictures = {
        folder
        for folder, count in counts.items()
        if count <= min(MOST_PREVIEWS, total / 8) and folder.partition("/")[0].lower() in words.ILLUSTRATIONS
    }
    if 8 * sum(counts[folder] for folder in pictures) > total:
        pictures = set()
    if not splits.kinds:
        return pictures
    folders_of: dict[str | None, list[str]] = defaultdict(list)
    for folder in counts:
        folders_of[splits.divide(folder)[0]].append(folder)
    outside = folders_of.pop(None, [])
    if 4 * sum(counts[folder] for folder in outside) > total:
        outside = []
    known = (
        {splits.divide(folder)[1] for folders in folders_of.values() for folder in folders}
        if outside
        else set()
    )
    alone = (folders[0] for folders in folders_of.values() if len(folders) == 1 and len(folders_of) > 1)
    unsorted = {folder for folder in alone if path_of(folder)[-1].lower() in _UNSORTED}
    return pictures | unsorted | {folder for folder in outside if path_of(folder) not in known}
