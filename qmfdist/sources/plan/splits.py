"""Which folders are splits, and which split a sample is in."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache

from qmfdist.sources import words

Path = tuple[str, ...]
_MOSTLY = 0.8
_NUMBERED = re.compile(r"(?P<stem>.+?)[-_. ](?:(?:part|shard)[-_]?)?(?P<number>\d+)(?P<total>[-_]of[-_]\d+)?")


def path_of(folder: str) -> Path:
    return tuple(part for part in folder.split("/") if part not in ("", ".."))


class SplitFolders:
    """`counts` are the images in each folder. Without `by_shape`, only names tell a split."""

    def __init__(self, counts: Mapping[str, int], by_shape: bool) -> None:
        self._counts = counts
        self._splits: set[Path] = set()
        self._nested: set[Path] = set()
        self._shards: dict[Path, str] = {}
        """The split of each folder that is a numbered part of one."""
        self.notes: list[str] = []
        self.divide = lru_cache(maxsize=256)(self._divide)
        self._by_names()
        # `set/train/cat` beside `set/set/train/cat`: what is above the splits then names no class.
        self._nested_copies = len({len(split) for split in self._splits}) > 1 and self._splits <= self._nested
        if by_shape and not self._splits:
            self._by_shape()
        self.divide.cache_clear()

    def _divide(self, folder: str) -> tuple[str | None, Path]:
        """The folder's split, and the rest of its path."""
        path = path_of(folder)
        depth = (
            next((n for n in range(len(path)) if path[: n + 1] in self._splits), None)
            if self._splits
            else None
        )
        if depth is None:
            return None, path
        below = path[depth + 1 :]
        doubled = (
            below[:1] == path[depth : depth + 1] and path[: depth + 2] in self._doubled
        )  # `train/train/cat`
        doubled |= bool(below) and path[: depth + 2] in self._repeated
        above = () if self._nested_copies else path[:depth]
        return self._shards.get(path[: depth + 1], path[depth]), above + below[doubled:]

    @property
    def kinds(self) -> set[str | None]:
        return {words.split_kind(split[-1]) for split in self._splits}

    def _paths(self) -> Iterator[tuple[Path, int]]:
        return ((path_of(folder), count) for folder, count in self._counts.items())

    def _by_names(self) -> None:
        parents = {
            path[:n] for path, _ in self._paths() for n, part in enumerate(path) if words.split_kind(part)
        }
        children: dict[Path, Counter[str]] = defaultdict(Counter)
        for path, count in self._paths() if parents else ():
            for n in range(len(path)):
                if path[:n] in parents:
                    children[path[:n]][path[n]] += count
                    self._nested |= {path[: n + 1]} if n + 1 < len(path) else set()
        # `train/train` may also be the class of that name, which the other splits then have too.
        only_children = {
            (*parent, *names) for parent, names in children.items() if len(names) == 1 and parent
        }
        self._doubled = {
            path
            for path in only_children
            if not any(
                path[-1] in children.get((*path[:-2], other), ())
                for other in children.get(path[:-2], ())
                if other != path[-2]
            )
        }
        for parent, names in children.items():
            self._shards |= {(*parent, name): split for name, split in _shard_folders(names).items()}
        self._repeated = self._repeated_in_shards(children)
        for parent in sorted(children, key=len):
            if not any(parent[:n] in self._splits for n in range(len(parent) + 1)):
                with_folders = {name for name in children[parent] if (*parent, name) in self._nested}
                holders = {
                    name for name in with_folders if (*parent, name) in parents and not words.split_kind(name)
                }
                siblings = Counter({name: n for name, n in children[parent].items() if name not in holders})
                found = self._splits_among(siblings, with_folders - holders)
                found = found or [name for name in with_folders if self._repeats(parent, name, siblings)]
                self._splits |= {(*parent, name) for name in found}

    def _repeats(self, parent: Path, name: str, siblings: Collection[str]) -> bool:
        """As `val/cat` and `val/dog` beside `cat` and `dog`."""
        if not (words.split_kind(name) and words.is_only_split(name)):
            return False
        own = (*parent, name)
        inside = {path[len(own)] for path, _ in self._paths() if path[: len(own)] == own and path != own}
        return name not in inside and 2 * len(inside.intersection(siblings)) > len(inside)

    def _repeated_in_shards(self, children: Mapping[Path, Collection[str]]) -> set[Path]:
        """`train-0000/train/cat`, unless another shard of the split shows that `train` is a class."""
        repeated, with_classes = set(), set()
        for shard, split in self._shards.items():
            name, *more = children.get(shard) or [""]
            if not more and words.is_only_split(name) and words.split_kind(name) == words.split_kind(split):
                repeated.add((*shard, name))
            else:
                with_classes.add(split)
        return {path for path in repeated if self._shards[path[:-1]] not in with_classes}

    def _splits_among(self, siblings: Counter[str], with_folders: set[str]) -> list[str]:
        """ "train" is also a vehicle, and `test_tube` is a class of many datasets."""
        named = [name for name in siblings if words.split_kind(name)]
        beside = [
            name for name in siblings if name not in named and words.SIDE_SPLITS & set(words.words(name))
        ]
        kinds = {words.split_kind(name) for name in named}
        shards = _shard_folders(named)
        plainly = all(name in shards or words.is_only_split(name) for name in named)
        if len(named) + len(beside) == len(siblings):
            rest = {
                tuple(word for word in words.words(name) if len(word) > 1 and not words.split_kind(word))
                for name in named
            }
            alike = len(rest) == 1 or "val" in kinds or with_folders.issuperset(named)
            return named + beside if plainly or beside or (len(kinds) > 1 and alike) else []
        mostly = sum(siblings[name] for name in named + beside) >= _MOSTLY * siblings.total()
        if len(kinds) > 1 and (mostly or (plainly and ("val" in kinds or with_folders.issuperset(named)))):
            return (
                named
                + beside
                + [
                    name
                    for name in with_folders
                    if name not in named + beside and with_folders.issuperset(named)
                ]
            )
        if plainly and mostly and with_folders.issuperset(named):
            return named + beside
        if len(kinds) > 1 and plainly:
            self.notes.append(
                f"The folders {' and '.join(named)} stand among others, and were taken for classes, not "
                "splits. If that is wrong, leave out the others with --exclude."
            )
        return []

    def _by_shape(self) -> None:
        """A few folders that hold the same subfolders, such as `fold_a/cat` and `fold_b/cat`."""
        top = common_start(path for path, _ in self._paths())
        inside: dict[str, set[str]] = defaultdict(set)
        for path, _ in self._paths():
            below = [part for part in path[len(top) + 1 :] if not words.is_plain(part)]
            if not below or len(inside) > 20:
                return
            inside[path[len(top)]].add(below[0])
        every = set().union(*inside.values())
        if (
            len(inside) < 2
            or len(every) < 2
            or any(len(names) < _MOSTLY * len(every) for names in inside.values())
        ):
            return
        # `cat/1` and `cat/2` are sessions, but `mnist/0` to `mnist/9` are classes.
        is_a_series = len(set(map(words.shape, every))) == 1 and not ("0" in every and len(every) > 2)
        in_a_series = len({re.sub(r"\d+$|[A-Z]$|(?<=[-_])[a-z]$", "", name) for name in inside}) == 1
        if not is_a_series and (len(inside) <= len(every) or (in_a_series and all(map(words.words, inside)))):
            self._splits = {(*top, name) for name in inside}
            self.notes.append(
                f"The folders {', '.join(sorted(inside)[:4])} hold the same subfolders, so they were "
                "taken for splits. If they are the classes, pass --class-level 1."
            )


def _shard_folders(siblings: Collection[str]) -> dict[str, str]:
    """The split of each name such as `train-0007`. Years, sizes, `test_1` and folds are no shards."""
    series: dict[str, list[re.Match[str]]] = defaultdict(list)
    for name in siblings:
        if (match := _NUMBERED.fullmatch(name)) and words.is_only_split(match["stem"]):
            series[match["stem"]].append(match)
    numbers = {stem: sorted(int(match["number"]) for match in matches) for stem, matches in series.items()}

    def is_sharded(stem: str) -> bool:
        if any(match["total"] or re.fullmatch(r"0\d{2,}", match["number"]) for match in series[stem]):
            return True
        own = numbers[stem]
        in_folds = len(own) > 1 and any(
            theirs == own and {words.split_kind(stem), words.split_kind(other)} > {"train"}
            for other, theirs in numbers.items()
        )
        return own == list(range(len(own))) and not in_folds

    return {
        match.string: words.split_word(stem) or stem
        for stem in filter(is_sharded, series)
        for match in series[stem]
    }


def common_start(paths: Iterator[Path]) -> Path:
    common: Path | None = None
    for path in filter(None, paths):
        common = path if common is None else common
        while path[: len(common)] != common:
            common = common[:-1]
    return common or ()


def split_of(
    by_folder: str | None,
    by_archive: str | None,
    by_lists: Sequence[str],
    with_folders: Collection[str | None] = (),
) -> str | None:
    """A list may carve val out of the train folder, unless val is among the kinds `with_folders`.

    Raises ValueError where two lists disagree.
    """
    split = by_folder or by_archive
    if by_folder and by_archive and words.split_kind(by_folder) == words.split_kind(by_archive):
        split = by_archive if by_archive in by_folder else by_folder  # `val_images.tar` is the split val
    if not by_lists:
        return split
    narrow = [name for name in by_lists if words.split_kind(name) != "trainval"]
    kinds = {words.split_kind(name) for name in narrow}
    if split and (kinds.issubset(with_folders) or words.split_kind(split) in kinds):
        return split
    if len(kinds) > 1:
        raise ValueError(" and ".join(sorted(set(narrow))[:4]))
    return min(narrow or by_lists, key=lambda name: (len(name), name))
