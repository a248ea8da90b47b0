"""How a source is read for a store of format 1, which knows images and labels and nothing else.

Such a store is resumed, appended to and repaired with the reading that made it. This never changes.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing

from qmfdist.sources import imagenet, names
from qmfdist.sources.containers.tars import parse_cls
from qmfdist.sources.item import Entry
from qmfdist.sources.listing import Listing
from qmfdist.sources.plan.inventory import Inventory
from qmfdist.sources.tables.labelmap import LabelMap
from qmfdist.sources.tables.labels import LabelFile, label_rows
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.opening import TableFile
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location

_LATER_SUFFIXES = (".ico", ".pcx", ".hif")
_SPLITS = {"train", "training", "val", "valid", "validation", "eval", "test", "testing"}
_NOT_A_CLASS = {"data", "images", "img", "imgs", "photos"}


def known_entries(entries: Iterable[Entry], alone: bool) -> Iterator[Entry]:
    """`alone` says that the source is one file, which is read whatever its name."""
    for entry in entries:
        later = entry.role == "image" and entry.name.lower().endswith(_LATER_SUFFIXES)
        is_named = entry.kind == "parquet" or (alone and not entry.place)
        yield entry._replace(role="other") if later and not is_named else entry


def listing(
    inventory: Inventory, labels: Location | None, ids: LabelMap | None, known: Iterable[str]
) -> Listing:
    entries = (entry._replace(split=None, parts=()) for entry in _tagged(inventory))
    passed_over = sum(1 for _ in inventory.others())
    notes = [*inventory.notes]
    if passed_over:
        notes.append(
            f"This store has format 1, which holds no splits or fields, so {passed_over:,} files that are "
            "not images were left out. To keep them, compress to a new store."
        )
    if labels is None:
        translated = (entry._replace(tag=ids.translate(entry.tag)) for entry in entries) if ids else entries
        made = Listing(translated, ids.classes if ids else inventory.classes, list(known), format1=True)
    else:
        matcher = Matcher((image.name for image in inventory.images()), inventory.found.root.url)
        with closing(matcher.db):
            file = TableFile(labels, lambda name: bool(matcher.match(name)[1]), format1=True)
            sheet = file.sheet(labels_alone=True)
            column = sheet.label_column(None)
            table = LabelFile(labels, label_rows(sheet.records, column), column, matcher, ids)
            labelled = (entry._replace(tag=tag) for entry, tag in zip(entries, table.tags(), strict=True))
            made = Listing(labelled, table.classes, list(known), format1=True)
        made.unused_labels, notes = table.unused, [*notes, *file.notes, *table.notes]
    made.notes = tuple(notes)
    return made


def _tagged(inventory: Inventory) -> Iterator[Entry]:
    found = inventory.found
    stems = [names.archive_stem(file.name) for file in found.files] if found.kind == "file" else []
    folders = _ClassFolders([*stems, found.root.name], packed=bool(stems))
    for folder in dict.fromkeys(image.folder for image in inventory.images()):
        folders.see(folder)
    with closing(scratch.database("CREATE TABLE cls (key BLOB PRIMARY KEY, content) WITHOUT ROWID")) as db:
        rows = ((_sample_key(file.name), file.parts[0][2]) for file in inventory.others() if file.parts)
        has_cls = db.executemany("REPLACE INTO cls VALUES (?, ?)", rows).rowcount > 0
        for entry in inventory.images():
            if entry.kind == "fault" or entry.tag is not None or inventory.classes:
                yield entry
            elif has_cls:
                row = db.execute(
                    "SELECT content FROM cls WHERE key = ?", (_sample_key(entry.name),)
                ).fetchone()
                yield entry._replace(tag=row and parse_cls(row[0]))
            else:
                yield entry if entry.kind == "parquet" else entry._replace(tag=folders.tag(entry.folder))


def _sample_key(name: str) -> bytes:
    """WebDataset's rule: the files of one sample agree up to the first dot of their names."""
    folder, _, base = name.rpartition("/")
    return names.to_bytes(f"{folder}/{base.partition('.')[0]}")


class _Branching:
    """Where a set of folders stops sharing a path."""

    def __init__(self) -> None:
        self.common: list[str] | None = None
        self.branches = False

    def see(self, parts: list[str]) -> None:
        if not parts:
            return
        if self.common is None:
            self.common = parts
        self.branches |= parts != self.common
        while parts[: len(self.common)] != self.common:
            self.common = self.common[:-1]


class _ClassFolders:
    """Finds the folder that names an image's class. `see` every folder first, then ask for `tag`s.

    As in torchvision's ImageFolder it is the first folder of the path. But a wnid wins at any depth, and
    folders that only wrap the dataset (`pets/cat`, `pets/dog`) or split it (`train`, `val`) are passed over.
    """

    def __init__(self, root_names: Iterable[str], packed: bool) -> None:
        self._root = next((name for name in root_names if name in imagenet.indices()), None)
        self._packed, self._has_wnids = packed, False
        self._whole, self._unsplit = _Branching(), _Branching()
        # "train" is also a vehicle. It is a split only where every path has a split at the same depth.
        self._split_depths: set[int | None] = set()
        self._latest: tuple[str | None, str | None] = None, None

    def see(self, folder: str) -> None:
        if parts := _parts(folder):
            depth = next((n for n, part in enumerate(parts) if part.lower() in _SPLITS), None)
            self._split_depths.add(depth)
            self._has_wnids = self._has_wnids or any(part in imagenet.indices() for part in parts)
            self._whole.see(parts)
            self._unsplit.see([part for n, part in enumerate(parts) if n != depth])

    def tag(self, folder: str) -> str | None:
        if self._latest[0] != folder:
            self._latest = folder, self._tag(_parts(folder))
        return self._latest[1]

    def _tag(self, parts: list[str]) -> str | None:
        if wnid := next((part for part in parts if part in imagenet.indices()), self._root):
            return wnid
        seen = self._whole
        if len(self._split_depths) == 1 and None not in self._split_depths:
            seen, parts = self._unsplit, [part for n, part in enumerate(parts) if n not in self._split_depths]
        if not parts or seen.common is None:
            return None
        if seen.branches:
            name = parts[min(len(seen.common), len(parts) - 1)]
            # Tiny ImageNet keeps unsorted images in `val/images`, beside its wnid folders.
            return None if self._has_wnids and name.lower() in _NOT_A_CLASS else name
        # All images share one folder. An archive is usually wrapped in one, which names no class.
        return None if self._packed or parts[-1].lower() in _NOT_A_CLASS else parts[-1]


def _parts(folder: str) -> list[str]:
    return [part for part in folder.split("/") if part not in ("", "..")]
