"""The labels of a table that the user has named with --labels."""

from collections import Counter
from itertools import islice

from qmfdist.sources.plan.joining import Joining, Table
from qmfdist.sources.plan.labelling import Labelling, as_lists
from qmfdist.sources.tables.labelmap import LabelMap, numbered_map
from qmfdist.sources.tables.labels import LabelFile, label_rows
from qmfdist.sources.tables.matching import Matcher
from qmfdist.sources.tables.opening import TableFile
from qmfdist.sources.tables.rows import plain
from qmfdist.sources.tables.sheet import as_text
from qmfdist.sources.tables.values import is_text, several_in_a_cell
from qmfdist.storage.filesystem import Location

_SAMPLE = 20_000


class StatedLabels:
    """Any doubt is an error here, since the user has asked for these labels. Its other columns are fields."""

    def __init__(
        self, location: Location, matcher: Matcher, choice: str | None, ids: LabelMap | None
    ) -> None:
        self._location, self._matcher, self._ids = location, matcher, ids
        self._file = TableFile(location, lambda name: bool(matcher.match(name)[1]))
        sheet = self._file.sheet(labels_alone=True)
        records = list(islice(sheet.records, _SAMPLE))
        self._named = sheet.name is not None
        self._has_more = len(sheet.columns) > 2 or sheet.typed
        self._column: str | None = None
        self._reason = "its annotations are of regions, and not of whole images"
        self._several = False
        if choice is not None or "annotations" not in sheet.columns or sheet.labels:
            self._column = sheet.label_column(choice)
            values = Counter(as_text(record.cells.get(self._column)) for record in records)
            del values[""]
            heading = plain(self._column)
            if (
                self._named
                and heading != "predictionstring"
                and not (ids and values.keys() <= set(ids.classes))
            ):
                self._several = several_in_a_cell(values, heading) is not None and (
                    choice is not None or not is_text(values, heading)
                )
                if choice is None and not self._several and is_text(values, heading):
                    self._reason = (
                        f"almost no two rows agree in its column {self._column}. If they are classes, "
                        f"pass --label-column {self._column}"
                    )
                    self._column = None
        self._table: Table | None = None

    def join(self, joining: Joining) -> None:
        if self._named and (self._has_more or self._several or self._column is None):
            self._table = Table(self._location.name, self._file.sheet(labels_alone=True), given=True)
            joining.add(self._table, has_images_below=False)

    def labelling(self, joining: Joining) -> Labelling:
        table, column = self._table, self._column
        field = table.fields.get(column or "") if table else None
        if table and table.matched and column is None:
            return Labelling(
                notes=[f"{self._location.name} gave fields and no labels, since {self._reason}."]
            )
        if self._several and field and (lists := as_lists(joining.columns[field])):
            return lists
        sheet = self._file.sheet(labels_alone=True)
        ids = self._ids or (numbered_map(self._location, sheet.classes) if sheet.classes else None)
        labels = LabelFile(
            self._location, label_rows(sheet.records, column or ""), column or "", self._matcher, ids
        )
        origin = f"column {column} of {self._location.name}" if sheet.headed else self._location.name
        notes = [*self._file.notes, *labels.notes]
        return Labelling(
            labels.tags(), origin, labels.classes, column=field, unused=labels.unused, notes=notes
        )
