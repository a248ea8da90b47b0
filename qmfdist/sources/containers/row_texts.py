"""Settles whether texts in Parquet and Arrow rows are labels and splits, by the rules for a table's columns.

One file of a dataset may be too small or too uniform to tell, so all are judged together. Until then, a row
carries parts that say what is open:

- (the field's name, LABEL, the column), where its tag is a text of that column
- (the column, SPLIT, its text), for each column that is headed as one of splits
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

from qmfdist.sources import words
from qmfdist.sources.item import SPLIT_COLUMN, Container, Entry
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.values import holds_splits, is_text, separator, split_cell
from qmfdist.storage import scratch

LABEL, SPLIT = "open label", "open split"
_MOST_CHARACTERS = 4 << 20
"""Labels are judged by the first rows, until their distinct texts are this long."""
_MOST_SPLITS = 100


def settled(entries: Iterable[Entry], label_is_chosen: bool) -> Iterator[Entry]:
    """From the first row with something open, the entries wait on disk until all have been seen."""
    entries, survey = iter(entries), _Survey()
    for entry in entries:
        if entry.parts and entry.parts[-1][1] in (LABEL, SPLIT):
            waiting = scratch.Spool(map(survey.see, chain([entry], entries)))
            yield from _judged(map(Entry._make, waiting), survey, label_is_chosen)
            return
        yield entry if entry.tag is None and entry.role == "image" else survey.see(entry)


class _Survey:
    def __init__(self) -> None:
        self.column: str | None = None
        self.labels: Counter[str] = Counter()
        self.splits: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.has_indices = False
        self._characters = 0

    def see(self, entry: Entry) -> Entry:
        self.has_indices |= entry.role == "classes" or isinstance(entry.tag, int)
        for name, how, what in entry.parts:
            if how == LABEL:
                self.column = self.column or what
                is_first_of_row = not any(entry.place[4:])
                if isinstance(entry.tag, str) and is_first_of_row and self._characters < _MOST_CHARACTERS:
                    text = entry.tag.strip()
                    self._characters += 0 if text in self.labels else len(text)
                    self.labels[text] += 1
            elif how == SPLIT and len(self.splits[name]) < _MOST_SPLITS:
                self.splits[name][what] += 1
        return entry


def _judged(entries: Iterable[Entry], survey: _Survey, label_is_chosen: bool) -> Iterator[Entry]:
    column, source = survey.column, Container("")
    heading = plain(column or "")
    captions = not label_is_chosen and is_text(survey.labels, heading)
    mark = None if captions else separator(survey.labels, heading)
    split_columns = [name for name, values in survey.splits.items() if holds_splits(name, values)]
    tags: set[str] = set()
    for entry in entries:
        tag, parts = entry.tag, [part for part in entry.parts if part[1] not in (LABEL, SPLIT)]
        splits = ((name, text) for name, how, text in entry.parts if how == SPLIT and name in split_columns)
        split_column, split = next(splits, (None, entry.split))
        if split_column:
            parts = [(name, SPLIT_COLUMN if of == split_column else how, of) for name, how, of in parts]
        for name, how, what in entry.parts if captions or mark else ():
            if how == LABEL:
                parts.append((name, f"list {mark} column" if mark else "column", what))
                tags.update(map(str, split_cell(mark, str(tag))) if mark and tag else ())
                tag = None
        yield entry._replace(tag=tag, parts=tuple(parts), split=split)

    for name, values in survey.splits.items():
        if not split_columns and (plain(name) == "split" or any(map(words.split_kind, values))):
            yield source.note(
                f"The column {name} is a field and gave no splits, since too few of its values are train, "
                "val, test or the like."
            )
    if captions:
        yield source.note(
            f"Almost no two rows agree in the column {column}, so it is a field and no label. If they are "
            f"classes, pass --label-column {column}."
        )
    elif mark:
        yield source.note(
            f"The column {column} has several labels in a cell, {len(tags):,} in all. Each image has a list "
            "of them as a field, and no single label."
        )
        if not survey.has_indices:
            yield source.entry("", place=(f"{column}, as lists",), role="labels")
            if not all(map(str.isdecimal, tags)):
                yield source.entry("", place=tuple(sorted(tags)), role="classes")
    elif column:
        yield source.entry("", place=(column,), role="labels")
