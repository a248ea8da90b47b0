"""One pass over the storage: find the files, open the archives, then give each image its label."""

import sqlite3
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing

from qmfdist.sources.containers.contents import Map, contents
from qmfdist.sources.containers.discover import discover
from qmfdist.sources.item import Entry
from qmfdist.sources.listing import Listing
from qmfdist.sources.survey import Survey
from qmfdist.sources.tables.labelmap import read_label_map
from qmfdist.sources.tables.labels import LabelFile
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import Location


def scan(
    sources: Sequence[Location],
    labels: Location | None,
    label_map: Location | None,
    known: Sequence[str],
    progress: Callable[[int], None] | None,
    workers: Map | None,
) -> Listing:
    found = discover(sources)
    if labels:
        labels.stat()  # a misspelt name should not wait for the listing
    ids = read_label_map(label_map) if label_map else None
    try:
        with closing(Survey(found, progress)) as survey:
            spool = scratch.Spool(survey.sift(contents(found, workers)))
            survey.require_images(sources[0])
            entries: Iterable[Entry] = map(survey.complete, map(Entry._make, spool))
            if labels:
                with closing(LabelFile(labels, (row[0] for row in spool), found.root, ids)) as table:
                    entries = (e._replace(tag=tag) for e, tag in zip(entries, table.tags(), strict=True))
                    listing = Listing(entries, table.classes, known)
                listing.unused_labels, listing.notes = table.unused, (*survey.notes(), *table.notes)
                return listing
            if ids:
                entries = (entry._replace(tag=ids.translate(entry.tag)) for entry in entries)
            listing = Listing(entries, ids.classes if ids else survey.classes, known)
            listing.notes = tuple(survey.notes())
            return listing
    except sqlite3.OperationalError as error:
        raise scratch.out_of_space(error) from error
