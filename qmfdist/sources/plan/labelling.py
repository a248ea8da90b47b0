"""A choice of labels, and the simple ways to one: folders, files' names, and lists in a column."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from qmfdist.sources import imagenet
from qmfdist.sources.item import Entry, Tag
from qmfdist.sources.plan.folders import WNID, Guess
from qmfdist.sources.plan.joining import Column
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.values import several_in_a_cell


@dataclass
class Labelling:
    tags: Iterable[Tag] = ()
    """One for each sample, or none at all."""
    origin: str | None = None
    classes: Sequence[str] = ()
    """The names of the tags that are numbers."""
    without_images: Sequence[str] = ()
    imagenet: bool = True
    """Whether wnids get a model's indices."""
    column: str | None = None
    """The field that became the labels, and is then no field."""
    unused: int = 0
    notes: list[str] = field(default_factory=list)


def by_folders(guess: Guess, samples: Iterable[Entry], of_rows: bool = False) -> Labelling:
    """The rows of a Parquet file get their file's folder only with `of_rows`."""
    unlabelled = ("fault",) if of_rows else ("fault", "parquet", "arrow")
    tag = lru_cache(maxsize=64)(guess.tag)
    tags = (None if entry.place and entry.place[0] in unlabelled else tag(entry.folder) for entry in samples)
    notes = [guess.note] if guess.note else []
    return Labelling(tags, guess.origin, (), guess.without_images, guess.imagenet, notes=notes)


def by_file_names(samples: Callable[[], Iterator[Entry]]) -> Labelling | None:
    """Flat copies of ImageNet have a wnid in each name."""

    def tag(entry: Entry) -> str | None:
        found = set(WNID.findall(entry.name.rpartition("/")[2]))
        return found.pop() if len(found) == 1 and entry.kind != "fault" else None

    found = Counter(map(tag, samples()))
    total, _ = found.total(), found.pop(None, 0)
    if 2 * found.total() < total or not any(wnid in imagenet.indices() for wnid in found):
        return None
    return Labelling(
        map(tag, samples()),
        "the wnids in the files' names",
        imagenet=found.keys() <= imagenet.indices().keys(),
    )


def as_lists(column: Column) -> Labelling | None:
    """Where a column holds several labels in a cell, they stay a list."""
    values = column.values or Counter()
    if not (split := several_in_a_cell(values, plain(column.name))):
        return None
    column.split = split
    tags = sorted({str(tag) for text in values for tag in split(text)})
    note = (
        f"The {column.origin} has several labels in a cell, {len(tags):,} in all. Each image has a list "
        f"of them as the field {column.name}, and no single label."
    )
    named = not all(tag.isdecimal() for tag in tags)
    return Labelling(
        origin=f"{column.origin}, as lists",
        without_images=tags if named else (),
        imagenet=False,
        notes=[note],
    )
