"""The images of a source in their fixed order, with their labels."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from typing import Any, overload

from qmfdist.sources import imagenet
from qmfdist.sources.classes import class_list
from qmfdist.sources.item import Item, Tag, as_item, extras
from qmfdist.sources.names import to_bytes
from qmfdist.storage.filesystem import redact
from qmfdist.storage.scratch import BLOCK, Spool


class Listing(Sequence[Item]):
    """A sequence of items that is kept on disk. Going through it in order is far faster than jumping."""

    classes: tuple[str, ...]
    """Class names by label. Wnid folders give all 1,000 wnids; labels that are only numbers give "0", "1"…"""
    label_counts: dict[int, int]
    """Images of each label that occurs."""
    unlabelled: int
    """Images with no label."""
    unused_labels: int = 0
    """Rows of the label file that name no image."""
    total_bytes: int
    notes: tuple[str, ...] = ()
    """What was guessed or doubted, in sentences for the user."""
    splits: Counter[str]
    fields: Counter[str]
    """The images of each split, and those that may have each field."""
    plan: dict[str, Any]
    """Where the `labels` and the `fields` came from, and what was `left_out`."""
    has_secrets: bool = False
    """Whether an item's URL holds a password or a query, which must reach no store."""
    attachments: Spool
    """The files that belong to no image, as the tuples of items."""

    def __init__(
        self,
        entries: Iterable[tuple[Any, ...]],
        stated: Sequence[str],
        known: Sequence[str],
        *,
        without_images: Iterable[str] = (),
        wnids: bool = True,
        format1: bool = False,
    ) -> None:
        """Each entry starts as an `Entry` does. `stated` and `known` are as `class_list` takes them."""
        tags: Counter[Tag] = Counter()
        self.total_bytes, self.has_plan = 0, not format1
        self.splits, self.fields, self.plan, self.attachments = Counter(), Counter(), {}, Spool(())
        # A source that is added to a store may number the same classes in another way.
        by_name = not format1 and known and stated and list(known[: len(stated)]) != list(stated)
        by_name = by_name and not all(map(str.isdecimal, known))

        def named(tag: Tag) -> Tag:
            return stated[tag] if isinstance(tag, int) and tag < len(stated) else tag

        def counted() -> Iterator[tuple[Any, ...]]:
            rows = map(itemgetter(slice(len(Item._fields))), entries)
            while block := list(islice(rows, BLOCK)):
                if by_name:
                    block = [(name, named(tag), *rest) for name, tag, *rest in block]
                _, block_tags, sizes, _, urls, _, splits, parts = zip(*block, strict=True)
                tags.update(block_tags)
                if "://" in urls[0] and ("?" in (text := " ".join(urls)) or "@" in text):
                    self.has_secrets |= any(redact(url) != url for url in set(urls))
                self.total_bytes += sum(sizes)
                self.splits.update(splits)
                self.fields.update(map(itemgetter(0), chain.from_iterable(parts)))
                yield from block

        self._rows = Spool(counted())
        del self.splits[None]
        self.unlabelled = tags.pop(None, 0)
        self.classes = class_list({*tags, *without_images}, stated, known, wnids)
        self._indices = {name: index for index, name in enumerate(self.classes)}
        counts: Counter[int] = Counter()
        for tag, count in tags.items():
            counts[self._indices[tag] if isinstance(tag, str) else tag or 0] += count
        self.label_counts = dict(sorted(counts.items()))

    @property
    def is_imagenet(self) -> bool:
        """Whether the labels are known to be an ImageNet model's indices."""
        return self.classes == imagenet.wnids()

    @cached_property
    def digest(self) -> str:
        """A hash of every name, label, size, version stamp, split and field, in order."""
        digest = hashlib.sha256()
        for name, tag, size, version, _, _, split, parts in self._rows:
            label = self._indices.get(tag, tag)
            digest.update(to_bytes(f"{name}\0{label}\0{size}\0{version}\0{extras(split, parts)}"))
        return digest.hexdigest()

    def find(self, names: Iterable[str]) -> dict[str, Item]:
        """The items with these names, in one pass. Names that are not there are left out."""
        wanted = set(names)
        return {row[0]: self._item(row) for row in self._rows if row[0] in wanted}

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Item]:
        return map(self._item, self._rows)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        if isinstance(index, slice):
            return [self._item(self._rows[each]) for each in range(len(self))[index]]
        return self._item(self._rows[range(len(self))[index]])

    def _item(self, row: tuple[Any, ...]) -> Item:
        tag = row[1]
        return as_item((row[0], self._indices[tag]) + row[2:] if isinstance(tag, str) else row)  # noqa: RUF005
