"""Finds the image that a file belongs to, by the stem of its name and the likeness of their folders."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from qmfdist.sources import names, words
from qmfdist.storage import scratch

_SCHEMA = """
CREATE TABLE stem (stem BLOB, folder BLOB, position INT, whole INT, series INT, leaf BLOB, name BLOB,
    PRIMARY KEY (stem, folder, position)) WITHOUT ROWID
"""
_TAGGED = re.compile(r"(.*\d.*)[-_ ][A-Za-z][A-Za-z0-9]*|(.+)\.[^.]+")
_SEPARATOR = re.compile(r"[-_. ]")
_MANY = 48
_VIEWS = 8
"""At most this many images share a file by less than their whole stems, as `s0.left.jpg` does `s0.cls`."""


class Partner(NamedTuple):
    position: int
    name: str
    series: int
    whole: bool


class Match(NamedTuple):
    partners: Sequence[Partner]
    tail: str
    """What the file's name has after the stem that it shares: `txt`, or `seg.png`."""

    def is_loose(self, name: str) -> bool:
        """Whether the names share only a start, as `a.jpg` and `a_list.txt` do."""
        stem, its_stem = split_name(name)[1], split_name(self.partners[0].name)[1]
        return stem.startswith(its_stem) and stem[len(its_stem) : len(its_stem) + 1] in ("_", "-", " ")


def split_name(name: str) -> tuple[str, str, str]:
    """The folder, the stem, and the extension in lower case without its dot."""
    folder, _, file = name.rpartition("/")
    stem, dot, extension = file.rpartition(".")
    return (folder, stem, extension.lower()) if dot and stem else (folder, file, "")


class Stems:
    """An index on disk of the images, each given with its position and the number of its series."""

    def __init__(self, images: Iterable[tuple[int, str, int]], by_numbers: bool = False) -> None:
        """With `by_numbers`, it serves `numbered` alone."""
        self._db = scratch.database(_SCHEMA)
        self._db.executemany(
            "INSERT OR IGNORE INTO stem VALUES (?, ?, ?, ?, ?, ?, ?)", _rows(images, by_numbers)
        )
        self._indexed: set[str] = set()

    def close(self) -> None:
        self._db.close()

    def forget(self, series: Collection[int]) -> None:
        self._db.execute(f"DELETE FROM stem WHERE series IN ({', '.join(map(str, series))})")

    def beside(
        self, name: str, not_series: Collection[int] = (), more_keys: Sequence[str] = ()
    ) -> Match | None:
        """The images in the file's own folder."""
        folder, stem, extension = split_name(name)
        for key in chain(more_keys, _keys(stem)):
            found = self._select("stem = ? AND folder = ?", not_series, key, folder)
            tail = _tail(stem, key, extension)
            if whole := [each for each in found if each.whole]:
                own, dot, rest = tail.partition(".")  # `a.jpg.json` is not of `a.png`
                named = [each for each in whole if dot and split_name(each.name)[2] == own.lower()]
                return Match(named, rest) if named else Match(whole, tail)
            views = len(found) <= _VIEWS and all(
                split_name(each.name)[1].startswith(f"{key}.") for each in found
            )
            if found and (len(found) == 1 or views):
                return Match(found, tail)
        return None

    def elsewhere(
        self, name: str, not_series: Collection[int] = (), more_keys: Sequence[str] = ()
    ) -> Match | None:
        """The images of that stem in the folders that are most like the file's. Several may be so."""
        folder, stem, extension = split_name(name)
        for key in chain(more_keys, _keys(stem)):
            found = self._select("stem = ?", not_series, key)
            if len(found) > _MANY:  # frames numbered from 0 in every folder
                found = self._nearby(key, folder, not_series)
            likeness = [_likeness(folder, each.name.rpartition("/")[0]) + each.whole / 8 for each in found]
            if found and max(likeness) >= 0:
                best = [each for each, score in zip(found, likeness, strict=True) if score == max(likeness)]
                return Match(best, _tail(stem, key, extension))
        return None

    def numbered(self, name: str) -> Match | None:
        """The image whose stem has the same numbers, as `img_7` has for `mask_007`."""
        folder, stem, extension = split_name(name)
        if not (key := _numbers(stem)):
            return None
        found = self._select("stem = ? AND folder = ?", (), key, folder) or self._select("stem = ?", (), key)
        found = self._nearby(key, folder, ()) if len(found) > _MANY else found
        own = words.words(stem)
        places = [split_name(each.name) for each in found]
        scores = [
            (_likeness(folder, theirs), len(set(own) & set(words.words(its)))) for theirs, its, _ in places
        ]
        if not found or max(scores)[0] < 0 or scores.count(max(scores)) > 1:
            return None
        best = scores.index(max(scores))
        rest = "_".join(word for word in own if word not in words.words(places[best][1]))
        return Match([found[best]], ".".join(filter(None, [rest, extension])))

    def in_folder(self, folder: str, not_series: Collection[int] = ()) -> list[Partner]:
        self._index("folder")
        return self._select("folder = ? AND whole", not_series, folder)

    def _nearby(self, key: str, folder: str, not_series: Collection[int]) -> list[Partner]:
        self._index("stem, leaf")
        parent, _, leaf = folder.rpartition("/")
        found = self._select("stem = ? AND leaf = ?", not_series, key, leaf, index="stem_leaf")
        for above in filter(None, (parent, parent.rpartition("/")[0])):
            found += self._select("stem = ? AND folder BETWEEN ? AND ?", not_series, key, above, f"{above}0")
        return list(dict.fromkeys(found))

    def _index(self, columns: str) -> None:
        if columns not in self._indexed:
            self._db.execute(f"CREATE INDEX {columns.replace(', ', '_')} ON stem ({columns})")
            self._indexed.add(columns)

    def _select(
        self, where: str, not_series: Collection[int], *values: str, index: str = ""
    ) -> list[Partner]:
        table = f"stem INDEXED BY {index}" if index else "stem"
        others = f" AND series NOT IN ({', '.join(map(str, not_series))})" if not_series else ""
        query = f"SELECT position, name, series, whole FROM {table} WHERE {where}{others} LIMIT {_MANY + 1}"
        rows = self._db.execute(query, [names.to_bytes(value) for value in values])
        return [
            Partner(position, names.from_bytes(name), series, whole) for position, name, series, whole in rows
        ]


def _rows(images: Iterable[tuple[int, str, int]], by_numbers: bool) -> Iterator[tuple[object, ...]]:
    for position, name, series in images:
        folder, stem, _ = split_name(name)
        place, rest = (
            names.to_bytes(folder),
            (series, names.to_bytes(folder.rpartition("/")[2]), names.to_bytes(name)),
        )
        yield names.to_bytes(_numbers(stem) if by_numbers else stem), place, position, True, *rest
        if not by_numbers and (
            tagged := _TAGGED.fullmatch(stem)
        ):  # `aachen_19_leftImg8bit`, or WebDataset's `key.left`
            for base in {tagged[1] or tagged[2], stem.partition(".")[0]}:
                yield names.to_bytes(base), place, position, False, *rest


def _numbers(stem: str) -> str:
    return " ".join(number.lstrip("0") or "0" for number in re.findall(r"[0-9]+", stem))


def _keys(stem: str) -> Iterator[str]:
    """The stem, and then less and less of it."""
    yield stem
    cuts = [found.start() for found in _SEPARATOR.finditer(stem, 1)]
    yield from dict.fromkeys([*(stem[:cut] for cut in reversed(cuts[-3:])), stem.partition(".")[0]])


def _tail(stem: str, key: str, extension: str) -> str:
    return ".".join(filter(None, [stem.replace(key, "", 1).strip("-_. "), extension]))


@lru_cache(maxsize=4096)
def _likeness(folder: str, other: str) -> float:
    """Below 0 where the one cannot hold the files of the other's images."""
    own, theirs = folder.split("/"), other.split("/")
    splits = [{words.split_kind(part) for part in parts} - {None} for parts in (own, theirs)]
    if all(splits) and not splits[0] & splits[1]:
        return -1
    plain = any(words.IMAGE_FOLDERS & set(words.words(part)) for part in theirs)
    return (
        len(set(own) & set(theirs))
        + bool(splits[0] & splits[1])
        + plain / 2
        - words.names_masks(theirs[-1]) / 4
        + 0.25
    )
