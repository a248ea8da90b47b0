"""Tells which images are masks or depth maps of other images, from their stems, their pixels and their names.

A series is the images that have folders of one shape, one extension and one last word. It is judged whole.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from qmfdist.sources import words
from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.item import Entry
from qmfdist.sources.pixels.looks import Looks, inspect
from qmfdist.sources.plan.stems import Partner, Stems, split_name

_LOSSY = {"jpg", "jpeg", "jpe", "jfif", "avif", "heic", "heif", "hif", "mpo"}
_LAST_WORD = re.compile(r"(?:^|[-_. ])([A-Za-z]+)(?:\d{0,2}|_\d)$")
_MOST_SERIES = 4000
_PROBED = 5
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_LARGEST_PROBED = 256 << 20

_shape = lru_cache(maxsize=64)(words.shape)


@dataclass
class _Series:
    number: int
    mask_words: int
    """How many parts of its paths speak of masks."""
    suspect: bool
    count: int = 0
    probes: list[Entry] = field(default_factory=list)


class Catalogue:
    def __init__(self, images: Iterable[Entry]) -> None:
        self._series: dict[tuple[str, str, str], _Series] = {}
        self._rest = _Series(_MOST_SERIES * 2, 0, False)
        known, series = None, self._rest
        for image in images:
            if image.place and image.kind in ("fault", "parquet", "arrow"):
                continue
            if (key := _key(image.name)) is not known:  # neighbours mostly share one
                known, series = key, self._series.get(key) or self._start(key)
            series.count += 1
            if series.count.bit_count() == 1 and image.size < _LARGEST_PROBED:
                series.probes = [*series.probes[1 - _PROBED :], image]  # spread over the series

    def _start(self, key: tuple[str, str, str]) -> _Series:
        named = sum(map(words.names_masks, [*key[0].split("/"), key[2]]))
        if len(self._series) >= _MOST_SERIES * (2 if named else 1):
            return self._rest
        self._series[key] = _Series(len(self._series), named, bool(named) or key[1] not in _LOSSY)
        return self._series[key]

    def number(self, name: str) -> int:
        return self._series.get(_key(name), self._rest).number

    @property
    def may_have_masks(self) -> bool:
        return len(self._series) > 1 and any(series.suspect for series in self._series.values())

    def masks(self, stems: Stems, looker: "Looker", need_names: bool) -> dict[int, str | None]:
        """The series that are masks, each with an example if its pixels alone say so.

        With `need_names`, they never do.
        """
        every = list(self._series.values())
        fewest = min(series.mask_words for series in every)
        suspects = [
            series
            for series in every
            if series.suspect
            and (
                series.mask_words > fewest
                or any(_partners(stems, probe, {series.number}) for probe in series.probes)
            )
        ]
        if not suspects:
            return {}
        largest = max(
            (series for series in every if series.mask_words == fewest), key=lambda series: series.count
        )
        looker.read(probe.name for series in (*suspects, largest) for probe in series.probes)
        flat = {series.number for series in (*suspects, largest) if looker.mostly(series.probes, _is_flat)}

        # Files that are called masks and look it are masks, even if they fit no image.
        found: dict[int, str | None] = {
            series.number: None
            for series in suspects
            if series.mask_words > fewest and largest.number not in flat and series.number in flat
        }
        named_flat = {series.number for series in suspects if series.mask_words > fewest} & flat
        pairs = {
            series.number: [
                (probe.name, _partners(stems, probe, {series.number, *named_flat}, flat))
                for probe in series.probes
            ]
            for series in suspects
            if series.number not in found
        }
        looker.read(partner.name for each in pairs.values() for _, partners in each for partner in partners)
        for number, each in pairs.items():
            evidence = Counter(_evidence(name, partners, looker.looks) for name, partners in each if partners)
            if 2 * evidence.total() < len(each):
                continue
            if 2 * evidence["name"] > evidence.total():
                found[number] = None
            elif 2 * (evidence["name"] + evidence["pixels"]) > evidence.total() and not need_names:
                found[number] = each[0][0]
        return found


class Looker:
    """Reads a few images by name, in the source's order."""

    def __init__(self, images: Callable[[], Iterable[Entry]], options: Mapping[str, Any]) -> None:
        self._images, self._options = images, options
        self.looks: dict[str, Looks] = {}

    def read(self, names: Iterable[str]) -> None:
        if wanted := set(names) - self.looks.keys():
            items = [
                image.item()
                for image in self._images()
                if image.name in wanted and image.size < _LARGEST_PROBED
            ]
            read = zip(items, read_items(items, self._options), strict=True)
            self.looks |= {
                item.name: found
                for item, data in read
                if isinstance(data, bytes) and (found := inspect(data))
            }

    def mostly(self, images: list[Entry], test: Callable[[str, Looks], bool]) -> bool:
        return 2 * sum(
            test(image.name, self.looks[image.name]) for image in images if image.name in self.looks
        ) > len(images)


def _is_flat(name: str, looks: Looks) -> bool:
    is_depth = looks.deep and looks.channels == 1 and {"depth", "disp", "disparity"} & set(words.words(name))
    return looks.is_mask or bool(is_depth) or (looks.near_mask and words.names_masks(name))


def _key(name: str) -> tuple[str, str, str]:
    """Names that differ only in their digits are of one series, so the work is done once for them."""
    start, dot, end = name.rpartition(".")
    if "/" in end or not start.isascii():
        return _series_of(name)
    return _series_of_zeroed(start.encode().translate(_ZEROS), dot + end)


@lru_cache(maxsize=256)
def _series_of_zeroed(start: bytes, end: str) -> tuple[str, str, str]:
    return _series_of(start.decode() + end)


def _series_of(name: str) -> tuple[str, str, str]:
    folder, stem, extension = split_name(name)
    return (
        _shape(folder),
        extension,
        _word(words.shape(stem[:60]), stem[-24:] if not stem[-3:].isdecimal() else ""),
    )


@lru_cache(maxsize=4096)
def _word(shape: str, ending: str) -> str:
    """The words that set a series apart in its folder: one that speaks of masks, and the stem's last."""
    last = _LAST_WORD.search(ending)
    called = [word for word in words.words(shape) if words.names_masks(word)]
    return " ".join([*called[:1], *([last[1]] if last and last.start() else [])])


def _partners(stems: Stems, probe: Entry, never: set[int], seldom: Collection[int] = ()) -> list[Partner]:
    """The images of the probe's stem outside the series `never`, and if possible outside `seldom` too."""
    folder, stem, _ = split_name(probe.name)
    if stem.isalpha() and words.names_masks(stem):  # a folder for each sample: `case_7/mask.png`
        others = [
            each for each in stems.in_folder(folder, never) if not words.names_masks(split_name(each.name)[1])
        ]
        return others if len(others) == 1 else []
    for excluded in ({*never, *seldom}, never) if seldom else (never,):
        if match := stems.beside(probe.name, excluded) or stems.elsewhere(probe.name, excluded):
            return list(match.partners) if len(match.partners) <= 4 else []
    return []


def _evidence(name: str, partners: list[Partner], looks: Mapping[str, Looks]) -> str | None:
    """What says that a file is its partners' mask: its "name" too, its "pixels" alone, or nothing."""
    if (own := looks.get(name)) is None:
        return None
    folder, stem, _ = split_name(name)
    for partner in partners:
        its_folder, its_stem, _ = split_name(partner.name)
        ours = " ".join(_pieces(name) - _pieces(partner.name))
        theirs = " ".join(_pieces(partner.name) - _pieces(name))
        if words.names_masks(ours) and not words.names_masks(theirs):
            beside = folder == its_folder and stem[:1] == its_stem[:1]
            of_images = words.IMAGE_FOLDERS & set(words.words(its_folder)) & set(words.words(theirs))
            # Photos of faces in `mask/` and `plain/` are classes.
            if own.is_mask or own.near_mask or of_images or (beside and own.lossless):
                return "name"
    photos = [looks[each.name] for each in partners if each.name in looks and not looks[each.name].is_mask]
    if len(photos) != 1 or sorted(photos[0].size) != sorted(own.size):
        return None
    twin = split_name(partners[0].name)[:2] == (folder, stem)
    is_depth = own.channels == 1 and photos[0].channels >= 3 and not photos[0].deep and (own.deep or twin)
    return "pixels" if own.is_mask or (is_depth and own.lossless) else None


def _pieces(name: str) -> set[str]:
    folder, stem, _ = split_name(name)
    return {*folder.split("/"), *re.split(r"[-_. ]", stem)}
