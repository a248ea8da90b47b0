"""Tells which images are masks or depth maps of other images, from their stems, their pixels and their names.

A series is the images that have folders of one shape, one extension and one last word. It is judged whole.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from qmfdist.sources import words
from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.item import Entry
from qmfdist.sources.pixels.looks import Looks, inspect
from qmfdist.sources.plan.stems import Partner, Stems, split_name

_LOSSY = {"jpg", "jpeg", "jpe", "jfif", "avif", "heic", "heif", "hif", "mpo"}
_LAST_WORD = re.compile(r"(?:^|[-_. ])([A-Za-z]+)\d{0,2}$")
_MOST_SERIES = 4000
_PROBED = 5
_LARGEST_PROBED = 256 << 20

_shape = lru_cache(maxsize=64)(words.shape)


@dataclass
class _Series:
    number: int
    suspect: bool
    count: int = 0
    probes: list[Entry] = field(default_factory=list)


class Catalogue:
    def __init__(self, images: Iterable[Entry]) -> None:
        self._series: dict[tuple[str, str, str], _Series] = {}
        self._rest = _Series(_MOST_SERIES * 2, False)
        for image in images:
            if image.kind in ("fault", "parquet", "arrow"):
                continue
            key = _key(image.name)
            if (series := self._series.get(key)) is None:
                named = words.names_masks(f"{key[0]} {key[2]}")
                if len(self._series) >= _MOST_SERIES * (1 + named):
                    continue
                series = self._series[key] = _Series(len(self._series), named or key[1] not in _LOSSY)
            series.count += 1
            if series.suspect and series.count.bit_count() == 1 and image.size < _LARGEST_PROBED:
                series.probes = [*series.probes[1 - _PROBED :], image]  # spread over the series

    def number(self, name: str) -> int:
        return self._series.get(_key(name), self._rest).number

    @property
    def may_have_masks(self) -> bool:
        return len(self._series) > 1 and any(series.suspect for series in self._series.values())

    def masks(
        self,
        stems: Stems,
        images: Callable[[], Iterable[Entry]],
        options: Mapping[str, Any],
        need_names: bool,
    ) -> set[int]:
        """The numbers of the series that are masks. With `need_names`, pixels alone do not decide."""
        paired = {}
        for series in self._series.values():
            pairs = [
                (probe, partners)
                for probe in series.probes
                if (partners := _partners(stems, probe, series.number))
            ]
            if pairs and 2 * len(pairs) >= len(series.probes):
                paired[series.number] = pairs
        if not paired:
            return set()
        wanted = {
            name
            for pairs in paired.values()
            for probe, found in pairs
            for name in (probe.name, *(p.name for p in found))
        }
        items = [image.item() for image in images() if image.name in wanted and image.size < _LARGEST_PROBED]
        read = zip(items, read_items(items, options), strict=True)
        looks = {
            item.name: found for item, data in read if isinstance(data, bytes) and (found := inspect(data))
        }
        return {
            number
            for number, pairs in paired.items()
            if 2 * sum(_is_mask(probe.name, partners, looks, need_names) for probe, partners in pairs)
            > len(pairs)
        }


def _key(name: str) -> tuple[str, str, str]:
    folder, stem, extension = split_name(name)
    word = _LAST_WORD.search(stem, max(len(stem) - 24, 0))
    # A whole stem is a word of the series only in a folder for each sample: `case_7/mask.png`.
    counts = word and (word.start() or words.names_masks(stem))
    return _shape(folder), extension, word[1] if word and counts else ""


def _partners(stems: Stems, probe: Entry, series: int) -> list[Partner]:
    folder, stem, _ = split_name(probe.name)
    if stem.isalpha() and words.names_masks(stem):
        others = [
            each
            for each in stems.in_folder(folder, series)
            if not words.names_masks(split_name(each.name)[1])
        ]
        return others if len(others) == 1 else []
    if match := stems.beside(probe.name, series) or stems.elsewhere(probe.name, series):
        return list(match.partners) if len(match.partners) <= 4 else []
    return []


def _is_mask(name: str, partners: list[Partner], looks: Mapping[str, Looks], need_names: bool) -> bool:
    if (own := looks.get(name)) is None:
        return False
    for partner in partners:
        ours, theirs = (
            " ".join(sorted(_pieces(a) - _pieces(b))) for a, b in ((name, partner.name), (partner.name, name))
        )
        if words.names_masks(ours) and not words.names_masks(theirs):
            (folder, stem, _), (its_folder, its_stem, _) = split_name(name), split_name(partner.name)
            beside = folder == its_folder and stem[:1] == its_stem[:1]
            of_images = words.IMAGE_FOLDERS & set(words.words(its_folder)) & set(words.words(theirs))
            # Photos of faces in `mask/` and `plain/` are classes.
            if own.is_mask or own.near_mask or own.deep or of_images or (beside and own.lossless):
                return True
    photos = [looks[each.name] for each in partners if each.name in looks and not looks[each.name].is_mask]
    if need_names or len(photos) != 1 or sorted(photos[0].size) != sorted(own.size):
        return False
    return own.is_mask or (own.deep and own.channels == 1 and photos[0].channels >= 3 and not photos[0].deep)


def _pieces(name: str) -> set[str]:
    folder, stem, _ = split_name(name)
    return {*folder.split("/"), *re.split(r"[-_. ]", stem)}
