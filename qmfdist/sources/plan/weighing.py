"""Weighs the columns of a source's own tables against each other and the folders. In doubt, it takes none."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from qmfdist.errors import QmfdistError
from qmfdist.sources import imagenet, words
from qmfdist.sources.item import Entry
from qmfdist.sources.plan.folders import OWN_FOLDER, ClassFolders, Guess
from qmfdist.sources.plan.joining import Column, Joined, Joining, Table
from qmfdist.sources.plan.labelling import Labelling, as_lists, by_folders
from qmfdist.sources.tables.choice import find_column
from qmfdist.sources.tables.labelmap import LabelMap, numbered_map
from qmfdist.sources.tables.labels import LabelFile, Row, label_text
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.values import is_text, whole_number
from qmfdist.storage.filesystem import Location

_MOST_COLUMNS = 12
_NEVER_LABELS = {
    "split",
    "set",
    "subset",
    "partition",
    "fold",
    "status",
    "width",
    "height",
    "license",
    "licence",
    "imageid",
}

Samples = Callable[[], Iterator[tuple[Entry, Joined]]]


class Weighing:
    """Chooses among the columns of the source's own tables, and between them and the folders."""

    def __init__(
        self,
        samples: Samples,
        count: int,
        joining: Joining,
        folders: ClassFolders,
        matcher: Callable[[], Matcher],
        class_lists: Callable[[], Iterator[LabelMap]],
        ids: LabelMap | None,
    ) -> None:
        self._samples, self._count, self._joining, self._folders = samples, count, joining, folders
        self._matcher, self._class_lists, self._ids = matcher, class_lists, ids
        self._notes: list[str] = []
        self._pairs: dict[str, set[tuple[str, str]]] = {}

    def chosen(self, choice: str, guess: Guess) -> Labelling:
        """The column that the user has named. Images that it does not label keep a wnid folder's label."""
        tables = self._joining.tables
        found = [t.fields[c] for t in tables if (c := find_column(choice, t.sheet.columns)) and c in t.fields]
        found = [choice] if choice in self._joining.columns else list(dict.fromkeys(found))
        if len(found) != 1:
            known = ", ".join(self._joining.columns) or "none"
            cause = "fits several columns" if found else "is no column of the source's tables"
            raise QmfdistError(f"--label-column {choice} {cause}; they have {known}")
        column = self._joining.columns[found[0]]
        if column.disputed:
            raise QmfdistError(
                f"{column.disputed} has several values in the {column.origin}, so they are no labels"
            )
        self._see([column])
        return as_lists(column) or self._completing(column, guess) or self._by_column(column)

    def best(self, guess: Guess, entries: Iterable[Entry]) -> Labelling:
        labelling = self._best(guess) or by_folders(guess, entries)
        labelling.notes += self._notes
        return labelling

    def _best(self, guess: Guess) -> Labelling | None:
        columns = [each for each in self._joining.columns.values() if plain(each.name) not in _NEVER_LABELS]
        claimed = [column for column in columns if _claims_labels(column)]
        for column in claimed:
            if column.disputed:
                self._notes.append(
                    f"The {column.origin} gave no labels, since {column.disputed} has several values there."
                )
            elif (lists := as_lists(column)) and not guess.origin:
                return lists
        usable = [c for c in (*claimed, *columns) if c.values and not (c.disputed or c.split or _is_text(c))]
        usable = list({column.name: column for column in usable}.values())[:_MOST_COLUMNS]
        claimed = [column for column in claimed if any(column is each for each in usable)]
        self._see(usable)
        if guess.origin and guess.as_image_folder:
            return self._against_folders(guess, usable, claimed)
        headless = [column for column in usable if not column.tables[0].sheet.headed]
        if len(claimed) != 1:  # the folders may tell which of several columns is meant
            matching = [column for column in claimed or headless if self._folder_names(column)]
            claimed = sorted(matching, key=lambda column: -len(column.values or ()))[:1] or claimed
        if len(claimed) == 1 and (not guess.origin or 2 * claimed[0].rows > self._count):
            return self._tried(claimed[0])
        likely = claimed or [c for c in usable if _looks_like_classes(c)]
        if likely and not guess.origin:
            shown = "; ".join(column.origin for column in likely[:4])
            choice = likely[0].name
            self._notes.append(
                f"No labels were taken from a table. These could hold them, and are fields: {shown}. "
                f"Choose one with --label-column, as in --label-column {choice}."
            )
        return None

    def _against_folders(self, guess: Guess, usable: list[Column], claimed: list[Column]) -> Labelling | None:
        """Class folders stand, unless a column that is plainly of labels says otherwise."""
        given = [column for column in claimed if column.tables[0].given]
        if len(given) == 1 and not guess.imagenet:
            return self._tried(given[0])
        for column in usable:
            if plain(column.name) != "predictionstring" and (completed := self._completing(column, guess)):
                return completed
        for column in claimed:
            pairs = {(value, tag) for value, folder in self._pairs[column.name] if (tag := guess.tag(folder))}
            values, tags = {value for value, _ in pairs}, {tag for _, tag in pairs}
            if len(pairs) == len(values) == len(tags) and (pairs or guess.imagenet):
                continue
            plainly = plain(column.name) in ("label", "labels", "class", "categoryid") and len(claimed) == 1
            plainly = plainly and all(table.subject.lower() in ("", "metadata") for table in column.tables)
            coarser = len(pairs) == len(tags) > len(values)
            if (
                plainly
                and not (coarser or guess.imagenet)
                and 2 * column.rows > self._count
                and (labelling := self._tried(column))
            ):
                labelling.notes.append(
                    f"The folders differ from the {column.origin}, which gave the labels. For the "
                    "folders, pass --class-level 1."
                )
                return labelling
            self._notes.append(
                f"The {column.origin} differs from the folders, which gave the labels. For that column, "
                f"pass --label-column {column.name}."
            )
        for column in usable:
            if plain(column.name) == "predictionstring":
                self._notes.append(
                    f"The {column.origin} is a field. To label its images by their first boxes, pass "
                    f"--label-column {column.name}."
                )
        return None

    def _see(self, columns: Sequence[Column]) -> None:
        """Learn which values occur in which folders."""
        self._pairs = {column.name: set() for column in columns}
        for entry, joined in self._samples() if columns else ():
            for name in self._pairs.keys() & joined.cells.keys():
                self._pairs[name].add((label_text(joined.cells[name][0], name), entry.folder))

    def _completing(self, column: Column, guess: Guess) -> Labelling | None:
        """The folders' labels, and the column's for the images outside them, where both speak of one set."""
        tagged = {(value, guess.tag(folder)) for value, folder in self._pairs[column.name]}
        outside = {value for value, tag in tagged if tag is None}
        classes = imagenet.indices().keys() if guess.imagenet else self._folders.classes(guess)
        meaning = {value: tag for value, tag in tagged if tag}
        one_to_one = len(meaning) == len(set(meaning.values())) == len(tagged) - len(outside)
        if not meaning or all(value == tag for value, tag in meaning.items()):
            if (
                outside
                and outside <= classes
                and (_claims_labels(column) or not all(map(str.isdecimal, outside)))
            ):
                meaning = {value: value for value in outside}
        elif not _claims_labels(column):
            return None
        if not (guess.origin and outside and one_to_one and outside <= meaning.keys()):
            return None
        cells = ((entry, joined.cells.get(column.name)) for entry, joined in self._samples())
        tags = (
            guess.tag(entry.folder) or (cell and meaning.get(label_text(cell[0], column.name))) or None
            for entry, cell in cells
        )
        return Labelling(tags, f"{guess.origin}, and the {column.origin}", imagenet=guess.imagenet)

    def _tried(self, column: Column) -> Labelling | None:
        try:
            return self._by_column(column)
        except QmfdistError as error:
            if column.tables[0].given:
                raise
            self._notes.append(f"A table gave no labels: {error}")
            return None

    def _by_column(self, column: Column) -> Labelling:
        cells = ((entry, joined.cells.get(column.name)) for entry, joined in self._samples())
        rows = (
            Row(n, entry.name, label_text(cell[0], column.name))
            for n, (entry, cell) in enumerate(cells, 1)
            if cell
        )
        where = column.tables[0].sheet.where
        location = where if isinstance(where, Location) else Location(str(where))
        ids, origin = self._ids, column.origin
        numbers = {whole_number(text) for text in column.values or ()} - {-1}
        if (
            ids is None
            and numbers
            and None not in numbers
            and (ids := self._names(column, {n or 0 for n in numbers}))
        ):
            origin += f", with names from {ids.location}"
        table = LabelFile(location, rows, column.name, self._matcher(), ids)
        unused = sum(each.unused for each in column.tables)
        return Labelling(
            table.tags(), origin, table.classes, column=column.name, unused=unused, notes=table.notes
        )

    def _names(self, column: Column, numbers: set[int]) -> LabelMap | None:
        """What names the numbers: the table itself, the folders, or the one list of classes that fits."""
        stated = {number: name for table in column.tables for number, name in table.sheet.classes.items()}
        if stated and numbers <= stated.keys():
            return numbered_map("its categories", stated)
        by_folders = self._folder_names(column)
        fitting = [each for each in self._class_lists() if each.covers(numbers)]
        if by_folders and not any(
            all(each.classes[n] == name for n, name in by_folders.items()) for each in fitting
        ):
            return numbered_map("the folders", by_folders) if numbers <= by_folders.keys() else None
        return fitting[0] if len({each.classes for each in fitting}) == 1 else None

    def _folder_names(self, column: Column) -> dict[int, str]:
        """The folder of each number, where they pair off at some depth."""
        for level in (OWN_FOLDER, 1, 2, 3):
            tag = self._folders.at_level(level)
            pairs = {
                (whole_number(value), name)
                for value, folder in self._pairs[column.name]
                if (name := tag(folder))
            }
            names = {number: name for number, name in pairs if number is not None and 0 <= number < 1 << 20}
            if len(pairs) > 1 and len(pairs) == len(names) == len(set(names.values())):
                return names
        return {}


def _claims_labels(column: Column) -> bool:
    """By its heading; or as the one column beside the names, in a file whose name says no other thing."""

    def claims(table: Table) -> bool:
        own, sheet = table.column_of(column.name), table.sheet
        if table.is_placeholder:
            return False
        if sheet.labels:
            return own in sheet.labels and plain(own) != "predictionstring"
        named = {"label", "labels", "class", "classes"} & set(words.words(table.stem))
        if sheet.others != [own] or _is_text(column) or _is_a_count(column):
            return False
        return bool(table.given or named or (not table.subject and (not sheet.headed or table.split)))

    return any(map(claims, column.tables))


def _is_text(column: Column) -> bool:
    return column.values is None or is_text(column.values, plain(column.name))


def _is_a_count(column: Column) -> bool:
    """Numbers that never repeat are ids, if they stand before the names or are many."""
    table = column.tables[0]
    first = table.sheet.columns[0] == table.column_of(column.name)
    return (
        len(column.values or ()) == column.rows
        and (first or column.rows > (1000 if table.given or not table.sheet.headed else 7))
        and column.rows > 1
    )


def _looks_like_classes(column: Column) -> bool:
    values = column.values or Counter()
    simple = column.number is not float and not any(text.startswith(("[", "{")) for text in values)
    return simple and 1 < len(values) <= 0.75 * column.rows
