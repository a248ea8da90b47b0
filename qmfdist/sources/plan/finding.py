"""Finds the tables and the lists of classes among the files that belong to no image."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.containers.reader import read_items
from qmfdist.sources.item import BadImage, Entry
from qmfdist.sources.plan.joining import Joining, Table, without_counter
from qmfdist.sources.plan.leftovers import LARGEST_ATTACHMENT, is_hidden
from qmfdist.sources.plan.stems import split_name
from qmfdist.sources.tables.labelmap import LabelMap, read_label_map
from qmfdist.sources.tables.opening import HoldsImages, TableFile
from qmfdist.sources.tables.rows import SAMPLE, plain
from qmfdist.sources.tables.sheet import Sheet
from qmfdist.sources.tables.text import Member
from qmfdist.storage.failures import StorageError
from qmfdist.storage.filesystem import Location

_TABLES = {"csv", "tsv", "txt", "lst", "list", "json", "jsonl", "ndjson", "parquet", "pq", "arrow", "feather"}
_NOT_ABOUT_THE_DATA = {"submission", "prediction", "predictions", "preds", "readme", "license", "licence"}
_CLASS_LISTS = {
    "class",
    "classes",
    "classnames",
    "categories",
    "category",
    "labelmap",
    "labels",
    "label",
    "names",
}
_CLASS_LISTS |= {"synsets", "wnids"}
_ID_HEADS = re.compile(r"(image|img|file|photo|sample|id|name|path|key|code|number|no)+s?")
_TRIES = 3
"""After this many files of one series have proved to be no tables, the rest are not tried."""
_MOST_FAILURES = 300
_LARGEST_CLASS_LIST = 16 << 20


class Finder:
    def __init__(self, files: Iterable[tuple[Any, ...]], options: Mapping[str, Any]) -> None:
        self._files, self._options = files, options
        self._not_class_lists: set[str] = set()
        self.datasets: set[str] = set()
        """The shapes of the names of Parquet and Arrow files that hold images."""
        self.notes: list[str] = []

    def join_tables(
        self, joining: Joining, is_image: Callable[[str], bool], image_folders: Iterable[str], but: str | None
    ) -> None:
        """`but` is the URL of a table that has been read already."""
        above = {folder[:cut] for folder in image_folders for cut in _ends(folder)}
        failures: Counter[str] = Counter()
        for file in map(Entry._make, self._files):
            series = words.shape(file.name)
            if not _may_be_a_table(file) or (file.url == but and not file.place):
                continue
            if failures[series] >= _TRIES or failures.total() >= _MOST_FAILURES:
                continue
            table = self._open(file, is_image)
            try:
                if table:
                    joining.add(table, file.name.rpartition("/")[0] in above)
            except StorageError:
                raise
            except QmfdistError as error:
                self.notes.append(f"A table that names images gave no fields or labels: {error}.")
                continue
            if table and table.matched:
                self._not_class_lists.add(file.name)
            else:
                failures[series] += 1
            if table and table.ambiguous:
                self.notes.append(
                    f"{table.ambiguous:,} rows of {file.name} fit several images, and were given to none."
                )

    def class_lists(self) -> Iterator[LabelMap]:
        """The small files that are named, and read, as lists of classes."""
        named = (
            file
            for file in map(Entry._make, self._files)
            if _may_be_a_table(file)
            and file.size < _LARGEST_CLASS_LIST
            and file.name not in self._not_class_lists
            and _CLASS_LISTS & set(words.words(split_name(file.name)[1]))
        )
        for file in islice(named, 8):
            with suppress(QmfdistError):
                yield read_label_map(Member(file.name, self._read(file)))

    def _open(self, file: Entry, is_image: Callable[[str], bool]) -> Table | None:
        """The file, if most of its first rows name images."""
        try:
            where = Member(file.name, self._read(file)) if file.place else Location(file.url, self._options)
            opened = TableFile(where, lambda name: is_image(without_counter(name)))
            sheet = opened.sheet()
            if not _names_images(sheet, is_image):
                return None
        except HoldsImages:
            self.datasets.add(words.shape(file.name))
            return None
        except StorageError as error:
            if isinstance(error.__cause__, PermissionError):  # the job names it when it cannot attach it
                return None
            raise
        except QmfdistError as error:
            if (
                split_name(file.name)[1].lower() == "metadata"
                or "label" in file.name.lower().rpartition("/")[2]
            ):
                self.notes.append(f"A file that may be a table gave no fields or labels: {error}.")
            return None
        self.notes += opened.notes
        return Table(file.name, sheet, given=False)

    def _read(self, file: Entry) -> bytes:
        (data,) = read_items([file.item()], self._options)
        if isinstance(data, BadImage):
            raise QmfdistError(f"{file.name}: {data}")
        return data


def _ends(folder: str) -> Iterator[int]:
    yield from (n for n, character in enumerate(folder) if character == "/")
    yield len(folder)


def _may_be_a_table(file: Entry) -> bool:
    _, stem, extension = split_name(file.name.removesuffix(".gz"))
    readable = file.size and (not file.place or file.size <= LARGEST_ATTACHMENT) and not is_hidden(file.name)
    return bool(readable) and extension in _TABLES and not _NOT_ABOUT_THE_DATA & set(words.words(stem))


def _names_images(sheet: Sheet, is_image: Callable[[str], bool]) -> bool:
    sample = list(islice(sheet.records, SAMPLE))
    sheet.records = chain(sample, sheet.records)
    cells = [without_counter(record.name or "") for record in sample]
    if all(re.fullmatch(r"0|[1-9]\d{0,3}", cell) for cell in cells) and len(sheet.columns) > 1:
        # Such numbers are as likely ids of classes, or of rows, as the stems of 1.jpg and 2.jpg.
        others = {plain(column) for column in sheet.columns if column != sheet.name}
        is_id = sheet.headed and _ID_HEADS.fullmatch(plain(sheet.name or ""))
        if (
            not is_id
            or (_CLASS_LISTS - {"label", "labels"}) & set(words.words(str(sheet.where).rpartition("/")[2]))
            or others == {"name"}
        ):
            return False
    return 2 * sum(names.is_image(cell) or is_image(cell) for cell in cells) >= len(cells) > 0
