"""Whether folders name classes, and which do. It tests each guess, and says why it makes none."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from qmfdist.sources import imagenet, words
from qmfdist.sources.plan.doubts import DATE, IMAGE_FOLDERS, SHARD, Signs, stray_folders, why_not_classes
from qmfdist.sources.plan.splits import Path, SplitFolders, common_start, path_of

WNID = re.compile(r"(?<![A-Za-z0-9])n\d{8}(?![A-Za-z0-9])")
OWN_FOLDER = -1


@dataclass
class Guess:
    """`tag` gives a folder's class. With no `origin`, the folders name none."""

    tag: Callable[[str], str | None] = lambda _: None
    origin: str | None = None
    note: str | None = None
    as_image_folder: bool = False
    """Whether torchvision's ImageFolder, or a model of ImageNet, would number these classes."""
    imagenet: bool = False
    without_images: list[str] = field(default_factory=list)


class ClassFolders:
    """Folders that only wrap the dataset (`pets/cat`), split it or say `images` are passed over."""

    def __init__(self, counts: Mapping[str, int], splits: SplitFolders) -> None:
        self._splits = splits
        self._strays = stray_folders(counts, splits)
        self._counts = (
            {folder: count for folder, count in counts.items() if folder not in self._strays}
            if self._strays
            else counts
        )
        parents = Counter(path_of(folder)[:-1] for folder in self._counts if _ends_in_images(folder))
        siblings = {
            path[:-1]
            for folder in (self._counts if parents else ())
            if (path := path_of(folder))
            and path[:-1] in parents
            and not _ends_in_images(folder)
            and not words.split_kind(path[-1])
        }
        self._called_images = {
            folder for folder in self._counts if _ends_in_images(folder) and path_of(folder)[:-1] in siblings
        }
        """Folders such as `images` that stand beside others, and so may be a class."""
        self._wrapping = common_start(self._telling(folder) for folder in self._counts)

    def _telling(self, folder: str) -> Path:
        path = () if folder in self._strays else self._splits.divide(folder)[1]
        telling = tuple(part for part in path if part.lower() not in IMAGE_FOLDERS)
        return (*telling, path[-1]) if folder in self._called_images else telling

    def path(self, folder: str) -> Path:
        """The folders that could name the class."""
        path = self._telling(folder)
        return path[len(self._wrapping) :] if path[: len(self._wrapping)] == self._wrapping else ()

    def _paths(self) -> Iterator[tuple[Path, int]]:
        return ((path, count) for folder, count in self._counts.items() if (path := self.path(folder)))

    def at_level(self, level: int) -> Callable[[str], str | None]:
        """A short path gives its nearest folder. Own folders that share a name keep their paths."""
        whole = level == OWN_FOLDER and len({p[-1] for p, _ in self._paths()}) < len(
            {p for p, _ in self._paths()}
        )

        alone = () if next(self._paths(), None) else self._wrapping[-1:]

        def tag(folder: str) -> str | None:
            path = self.path(folder) or (alone if self._telling(folder) else ())
            if not path or whole:
                return "/".join(path) or None
            return path[min(level, len(path)) - 1] if level > 0 else path[max(level, -len(path))]

        return tag

    def classes(self, guess: Guess) -> set[str]:
        return set(filter(None, map(guess.tag, self._counts)))

    def guess(self, signs: Signs) -> Guess:
        if guess := self._by_wnids(signs):
            return guess
        top: Counter[str] = Counter()
        for path, count in self._paths():
            top[path[0]] += count
        if not top:
            return self._one_folder(signs)
        if self._are_letters():
            return Guess(
                lambda folder: "/".join(self.path(folder)[1:]) or None, "the folders under each letter"
            )
        firsts = {path[0]: file for folder, file in signs.first_files.items() if (path := self.path(folder))}
        parent = self._wrapping[-1] if self._wrapping else ""
        if cause := why_not_classes(top, signs, parent, firsts, self._mostly_outside(top)):
            return _doubted(top, cause)
        return self._nested(top, signs) or self._first_level(top, signs)

    def _by_wnids(self, signs: Signs) -> Guess | None:
        known = imagenet.indices()
        root = next((name for name in signs.root_names if name in known), None)
        paths = (self._splits.divide(folder)[1] for folder in self._counts)
        found = {path[: n + 1] for path in paths for n, part in enumerate(path) if WNID.fullmatch(part)}
        if not (root or any(path[-1] in known for path in found)):
            return None
        parents, all_known = {path[:-1] for path in found}, all(path[-1] in known for path in found)

        def tag(folder: str) -> str | None:
            path = self._splits.divide(folder)[1]
            wnids = [part for part in path if WNID.fullmatch(part)]
            if wnids or root:
                return next((each for each in wnids if each in known), root or wnids[0])
            beside = (part for n, part in enumerate(path) if path[:n] in parents and not words.is_plain(part))
            return next(beside, None)

        if all_known:
            return Guess(tag, "folders named by ImageNet's wnids", as_image_folder=True, imagenet=True)
        note = (
            "Some wnid folders are not among ImageNet's 1,000 classes, so all are numbered in sorted order."
        )
        return Guess(tag, "folders named by wnids", note, as_image_folder=True)

    def _one_folder(self, signs: Signs) -> Guess:
        """An archive is usually wrapped in a folder, and so is a dataset with fields. It names no class."""
        name = self._wrapping[-1] if self._wrapping else ""
        inside = sum(count for folder, count in self._counts.items() if self._telling(folder))
        own = all(folder.rstrip("/").endswith(name) for folder in self._counts if self._telling(folder))
        if (
            not name
            or not own
            or signs.packed
            or signs.has_fields
            or words.is_plain(name)
            or words.split_kind(name)
        ):
            return Guess()
        if 2 * inside < sum(self._counts.values()):
            return _doubted([name], "most images lie beside them")
        return Guess(
            lambda folder: name if self._telling(folder) else None, "the one folder", as_image_folder=True
        )

    def _are_letters(self) -> bool:
        """Places365 keeps `a/airfield` and `a/arch`."""
        return all(
            len(p) > 1
            and len(p[0]) == 1
            and p[0].isalpha()
            and len(p[1]) > 2
            and p[1][0].lower() == p[0].lower()
            and not p[1][1:].strip("-_").isdecimal()
            for p, _ in self._paths()
        )

    def _mostly_outside(self, top: Counter[str]) -> bool:
        """As in `images/` beside `docs/`. A split with no class folders at all does not count."""
        inside: Counter[str | None] = Counter()
        outside: Counter[str | None] = Counter()
        for folder, count in self._counts.items():
            split, path = self._splits.divide(folder)
            if self.path(folder):
                inside[split] += count
            elif len(top) == 1 or len(path) > len(self._telling(folder)):
                outside[split] += count
        return sum(outside[split] for split in inside) >= inside.total()

    def _nested(self, top: Counter[str], signs: Signs) -> Guess | None:
        """Groups of classes, as `Fruit/Banana`, look like classes with subfolders, as `cat/2019`."""
        below: dict[str, set[Path]] = defaultdict(set)
        deep = 0
        for path, count in self._paths():
            if len(path) > 1 and not (
                words.is_plain(path[-1]) or DATE.fullmatch(path[1]) or SHARD.fullmatch(path[1])
            ):
                below[path[0]].add(path[1:])
                deep += count
        leaves = Counter(path[-1] for paths in below.values() for path in paths)
        distinct = sum(count == 1 for count in leaves.values())
        if 2 * deep <= top.total() or leaves.total() <= len(below) or 2 * distinct <= len(leaves):
            return None
        if any(
            set(top) <= set(listed) and not leaves.keys() <= set(listed) for listed in signs.listed_classes
        ):
            return None
        files = [
            (path[-1], file) for folder, file in signs.first_files.items() if (path := self.path(folder))
        ]
        named_after = sum(
            not leaf.isdecimal() and file.lower().startswith(leaf.lower()) for leaf, file in files
        )
        worded = len(set(map(words.shape, leaves))) > len(below)
        if (worded and named_after >= 0.9 * len(files)) or any(
            leaves.keys() <= set(each) for each in signs.listed_classes
        ):
            return Guess(self.at_level(OWN_FOLDER), "each image's own folder")
        group = min(below)
        example = "/".join((group, *min(below[group])))
        return Guess(
            note=f"No labels were taken from the folders, since the classes may be the {len(top):,} such as "
            f"{group} (--class-level 1), or the {leaves.total():,} such as {example} (--class-level -1)."
        )

    def _first_level(self, top: Counter[str], signs: Signs) -> Guess:
        empty = {
            path[0] for folder in signs.empty_folders if len(path := self.path(folder)) == 1
        } - top.keys()
        names = sorted(name for name in empty if not (words.is_plain(name) or words.split_kind(name)))
        shown = ", ".join(names[:5])
        guess = Guess(self.at_level(1), "folders", as_image_folder=True)
        if names and (self._splits.kinds or any(map(words.split_kind, signs.root_names))):
            guess.without_images, guess.note = (
                names,
                f"Empty folders keep their labels, as in the other splits: {shown}.",
            )
        elif names:
            guess.note = (
                f"Empty folders got no label: {shown}. If they are classes, list all classes in a "
                "--label-map."
            )
        return guess


def _ends_in_images(folder: str) -> bool:
    return folder.rstrip("/").rpartition("/")[2].lower() in IMAGE_FOLDERS


def _doubted(names: Collection[str], cause: str) -> Guess:
    shown = ", ".join(sorted(names)[:3]) + ", …" * (len(names) > 3)
    return Guess(
        note=(
            f"These folders were not taken for classes, since {cause}: {shown}. If they are, pass "
            "--class-level 1."
        )
    )
