"""Runs the steps of the plan, from an inventory to a listing."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import imagenet, names, words
from qmfdist.sources.item import FILE_KINDS, LABEL_FILE, SPLIT_COLUMN, Entry, Part, as_entry
from qmfdist.sources.listing import Listing
from qmfdist.sources.patterns import matcher
from qmfdist.sources.plan import labelling
from qmfdist.sources.plan.doubts import Signs
from qmfdist.sources.plan.finding import Finder
from qmfdist.sources.plan.folders import ClassFolders, Guess
from qmfdist.sources.plan.inventory import Inventory
from qmfdist.sources.plan.joining import NOTHING, Joined, Joining, Table
from qmfdist.sources.plan.labelling import Labelling
from qmfdist.sources.plan.leftovers import attachments
from qmfdist.sources.plan.pairing import Pairing
from qmfdist.sources.plan.roles import CLS
from qmfdist.sources.plan.splits import SplitFolders, split_of
from qmfdist.sources.plan.stated import StatedLabels
from qmfdist.sources.plan.weighing import Weighing
from qmfdist.sources.reading import Reading
from qmfdist.sources.tables.coco import ANNOTATIONS, CATEGORY
from qmfdist.sources.tables.labelmap import LabelMap
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.opening import TableFile
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.values import holds_splits
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location

_NEARLY_ALL = 0.9
_FIRST_FOLDERS = 2000


class Planner:
    def __init__(self, inventory: Inventory, reading: Reading) -> None:
        self._inventory, self._reading = inventory, reading
        self._pairing = Pairing(inventory, reading)
        self._count = len(self._pairing.samples)
        self._notes = [*inventory.notes, *self._pairing.notes]
        self._origins = dict(self._pairing.fields)
        self._folders: Counter[str] = Counter()
        self._first_files: dict[str, str] = {}
        self._has_cls = self._has_files = False
        self._survey()
        self._finder = Finder(self._pairing.rest, inventory.found.root.options)
        self._joining = Joining(lambda: self._matcher, self._origins)
        self._splits = SplitFolders(self._folders, by_shape=reading.class_level is None)

    def close(self) -> None:
        self._joining.close()
        if "_matcher" in vars(self):
            self._matcher.db.close()

    def listing(self, labels: Location | None, ids: LabelMap | None, known: Sequence[str]) -> Listing:
        stated = labels and StatedLabels(labels, self._matcher, self._reading.label_column, ids)
        if stated:
            stated.join(self._joining)
        self._join_own_list()
        self._finder.join_tables(self._joining, self._is_image, self._folders, labels.url if labels else None)
        self._joining.finish()
        chosen = stated.labelling(self._joining) if stated else self._labelling(ids)
        classes = chosen.classes or (ids.classes if ids and not stated else ())
        if ids and not stated and chosen.column is None:
            chosen.tags = map(ids.translate, chosen.tags)
        entries = self._finished(chosen, plain_cls=ids is None)
        made = Listing(entries, classes, known, without_images=chosen.without_images, wnids=chosen.imagenet)
        made.attachments = scratch.Spool(
            attachments(self._rest(), self._inventory.left_out, not self._reading.no_fields)
        )
        made.unused_labels = chosen.unused
        made.notes = (*self._notes, *self._finder.notes, *self._splits.notes, *chosen.notes)
        fields = {name: self._origins[name] for name in sorted(made.fields) if name in self._origins}
        plan = {"labels": chosen.origin, "fields": fields, "left_out": self._inventory.left_out.to_json()}
        made.plan = {key: value for key, value in plan.items() if value}
        return made

    def _entries(self) -> Iterator[Entry]:
        return map(as_entry, self._pairing.samples)

    def _samples(self) -> Iterator[tuple[Entry, Joined]]:
        joined = self._joining.of_images(self._count) if self._joining.tables else repeat(NOTHING)
        return zip(self._entries(), joined, strict=False)

    def _survey(self) -> None:
        known = None
        for name, _, _, _, _, place, _, parts, folder, _ in self._pairing.samples:
            kind = place and place[0]
            if kind == "fault":
                continue
            self._folders[folder] += 1
            if folder not in self._first_files and len(self._first_files) < _FIRST_FOLDERS:
                self._first_files[folder] = name.rpartition("/")[2]
            if kind not in ("parquet", "arrow"):
                self._has_files = True
                if parts and parts[-1][1] == CLS:
                    self._has_cls = True
            elif parts != known:
                known = parts
                self._origins |= {
                    field: f"column {column} of the images' own files" for field, _, column in parts
                }
        if not self._folders:
            raise QmfdistError(
                "--include and --exclude leave no image; a pattern is of names such as cat/a.jpg"
            )

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher((row[0] for row in self._pairing.samples), self._inventory.found.root.url)

    def _is_image(self, name: str) -> bool:
        return bool(self._matcher.match(name)[1])

    def _join_own_list(self) -> None:
        """A list that is the source itself gives its other columns as any table does."""
        if (listed := self._inventory.found.listed) and self._inventory.found.has_columns:
            if (root := self._inventory.found.root).url != listed.parent.url:
                self._notes.append(f"The names in {listed.name} were found under {root}.")
            sheet = TableFile(listed, self._is_image).sheet()
            if len(sheet.columns) > 1:
                self._joining.add(Table(listed.name, sheet, given=True), has_images_below=False)

    def _labelling(self, ids: LabelMap | None) -> Labelling:
        reading, inventory = self._reading, self._inventory
        if reading.no_labels:
            return Labelling()
        own = Labelling((entry.tag for entry in self._entries()), ".cls files", inventory.classes)
        if inventory.label_column:
            own.origin = f"column {inventory.label_column}"
            return own
        folders = ClassFolders(self._folders, self._splits)
        if reading.class_level:
            guess = Guess(folders.at_level(reading.class_level), f"folders at level {reading.class_level}")
            guess.imagenet = folders.classes(guess) <= imagenet.indices().keys()
            if not folders.classes(guess):
                raise QmfdistError("--class-level finds no folders that could name classes")
            return labelling.by_folders(guess, self._entries(), of_rows=True)
        if self._has_cls and self._pairing.cls_in_archives and not reading.label_column:
            return own
        guess = folders.guess(self._signs(ids)) if self._has_files else Guess()
        weighing = Weighing(
            self._samples,
            self._count,
            self._joining,
            folders,
            lambda: self._matcher,
            self._finder.class_lists,
            ids,
        )
        if reading.label_column:
            return weighing.chosen(reading.label_column, guess)
        if self._has_cls and not guess.origin:
            return own
        best = weighing.best(guess, self._entries())
        return best if best.origin else labelling.by_file_names(self._entries) or best

    def _signs(self, ids: LabelMap | None) -> Signs:
        found, pairing, columns = self._inventory.found, self._pairing, self._joining.columns
        stems = [names.archive_stem(file.name) for file in found.files] if found.kind == "file" else []
        most = _NEARLY_ALL * self._count
        captions = sum(
            column.rows for column in columns.values() if plain(column.name) in ("caption", "text")
        )
        regions = columns[ANNOTATIONS].rows if ANNOTATIONS in columns and CATEGORY not in columns else 0
        empty = set(self._inventory.folders)
        for row in chain(pairing.samples, self._inventory.others()) if empty else ():
            path = as_entry(row).folder.strip("/").split("/")
            empty -= {"/".join(path[:end]) for end in range(1, len(path) + 1)}
        listed = [
            [*each.classes, *(name.rpartition("/")[2] for name in each.classes)]
            for each in (*self._finder.class_lists(), *([ids] if ids else []))
        ]
        return Signs(
            first_files=self._first_files,
            empty_folders=empty,
            root_names=[*stems, found.root.name],
            packed=bool(stems),
            captioned=max(pairing.side_cars, captions) >= most,
            annotated=max(pairing.mirrored_masks, regions) >= most,
            masked=pairing.masks >= most,
            has_fields=bool(self._origins or columns),
            listed_classes=listed,
        )

    def _finished(self, chosen: Labelling, plain_cls: bool) -> Iterator[tuple[Any, ...]]:
        """Each sample with its label, its split and all its fields, as `Listing` takes it."""
        columns = {name: column for name, column in self._joining.columns.items() if name != chosen.column}
        self._origins |= {name: column.origin for name, column in columns.items()}
        split_column = next(
            (name for name, c in columns.items() if c.values and holds_splits(name, c.values)), None
        )
        listed = self._inventory.found.listed
        own_list = [split] if listed and (split := words.split_word(listed.name.partition(".")[0])) else []
        disputed, with_folders = 0, self._splits.kinds
        settled: tuple[object, ...] = ()
        for (entry, joined), tag in zip(self._samples(), chain(chosen.tags, repeat(None)), strict=False):
            name, _, size, version, url, place, own_split, parts, folder, _ = entry
            # A class may be called `freight_train`, and its archive too.
            by_archive = None if own_split and isinstance(tag, str) and own_split in tag else own_split
            if settled != (evidence := (folder, by_archive, joined.tables)):  # neighbours share it
                settled, by_folder = evidence, self._splits.divide(folder)[0]
                # `failed_test.txt` is about something else, and does not overrule a folder.
                lists = own_list + [
                    t.split
                    for t in joined.tables
                    if t.split and not (t.subject and words.split_kind(by_folder or ""))
                ]
                try:
                    shared_split, dispute = split_of(by_folder, by_archive, lists, with_folders), None
                except ValueError as error:
                    shared_split, dispute = None, str(error)
            split = shared_split
            if dispute:
                disputed, example = disputed + 1, f"{name} is in {dispute}"
            if own_split and any(how == SPLIT_COLUMN for _, how, _ in parts):
                split = own_split
            if split_column in joined.cells:
                split = joined.cells[split_column][0]
            if parts and parts[-1][1] == CLS:
                parts = _without_label_file(entry, chosen.origin == ".cls files", plain_cls)
            if joined.cells:
                parts += tuple(
                    (field, "cell", columns[field].value(cells))
                    for field, cells in joined.cells.items()
                    if field in columns
                )
            if parts and self._reading.no_fields:
                parts = self._left_out(parts)
            yield name, tag, size, version, url, place, split, parts
        if disputed:
            self._notes.append(
                f"{disputed:,} images have no split, since lists disagree: {example}. Leave out the lists "
                "that do not apply with --exclude."
            )

    def _left_out(self, parts: Iterable[Part]) -> tuple[()]:
        for name, kind, source in parts:
            self._inventory.left_out.add(
                source[0] if kind in FILE_KINDS else self._origins[name], "--no-fields"
            )
        return ()

    def _rest(self) -> Iterator[Entry]:
        for file in map(as_entry, self._pairing.rest):
            yield file._replace(role="archive") if words.shape(file.name) in self._finder.datasets else file
        excluded = matcher(self._reading.exclude)
        for file in map(as_entry, self._inventory.attachments):
            if excluded(file.name):
                self._inventory.left_out.add(file.name, "--exclude")
            else:
                yield file


def _without_label_file(entry: Entry, is_the_label: bool, plain_cls: bool) -> tuple[Part, ...]:
    """A `.cls` file that gave the label is no field. It is kept where the label does not spell its bytes."""
    *parts, (field, _, content) = entry.parts
    if not is_the_label:
        return tuple(parts)
    file = next(source for name, _, source in parts if name == field)
    spelt = plain_cls and content == str(entry.tag).encode() and isinstance(entry.tag, int)
    spelt = spelt and file[0] == f"{entry.name.rpartition('.')[0]}.cls"
    return (*(part for part in parts if part[0] != field), *([] if spelt else [(LABEL_FILE, "bytes", file)]))
