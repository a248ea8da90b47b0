"""One pass over the storage: find the files and open the archives. Then plan what they are to each other."""

import posixpath
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import islice

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.sources.containers.buckets import OutOfOrder
from qmfdist.sources.containers.contents import contents
from qmfdist.sources.containers.discover import File, Found, discover
from qmfdist.sources.containers.spreading import Map
from qmfdist.sources.containers.walk import Walker
from qmfdist.sources.listing import Listing
from qmfdist.sources.plan import format1
from qmfdist.sources.plan.exported import find_export
from qmfdist.sources.plan.inventory import Inventory
from qmfdist.sources.plan.leftovers import SHUT
from qmfdist.sources.plan.planner import Planner
from qmfdist.sources.reading import Reading
from qmfdist.sources.tables.labelmap import read_label_map
from qmfdist.storage import scratch
from qmfdist.storage.filesystem import WEB_TIME, Location


def scan(
    sources: Sequence[Location],
    labels: Location | None,
    label_map: Location | None,
    reading: Reading,
    known: Sequence[str],
    progress: Callable[[int], None] | None,
    workers: Map | None,
    store: str | None,
) -> Listing:
    def listing(walker: Walker) -> Listing:
        found = discover(sources, walker)
        files = _outside(found, store) if store else found.files
        files = map(_as_in_format1, files) if reading.format1 else files
        found = found._replace(files=list(files) if found.kind == "file" else files)  # that is read twice
        return _plan(found, sources[0], labels, label_map, reading, known, progress, workers)

    with suppress(OutOfOrder):
        return listing(Walker(workers, reading.format1))
    return listing(Walker(workers, reading.format1, serial=True))


def _plan(
    found: Found,
    source: Location,
    labels: Location | None,
    label_map: Location | None,
    reading: Reading,
    known: Sequence[str],
    progress: Callable[[int], None] | None,
    workers: Map | None,
) -> Listing:
    if labels:
        labels.stat()  # a misspelt name should not wait for the listing
    ids = read_label_map(label_map, reading.format1) if label_map else None
    # Where the labels come from elsewhere, a Parquet file's own column of them is a field.
    overruled = not reading.format1 and (labels or reading.class_level)
    for_files = (
        replace(reading, label_column=None, class_level=None, no_labels=True) if overruled else reading
    )
    try:
        opened = partial(contents, reading=for_files, workers=workers)
        export = find_export(found, reading)
        entries = export.entries(found, opened, reading, ids is None) if export else opened(found)
        if reading.format1:
            entries = format1.known_entries(entries, found.kind == "file")
        with closing(Inventory(found, entries, progress)) as inventory:
            if not (inventory.readable or reading.format1):
                inventory.find_unnamed_images()
            if not inventory.readable:
                raise _no_images(source, inventory)
            if reading.format1:
                return format1.listing(inventory, labels, ids, known)
            inventory.settle_previews()
            with closing(Planner(inventory, reading)) as planner:
                return planner.listing(labels, ids, known)
    except sqlite3.OperationalError as error:
        raise scratch.out_of_space(error) from error


def _outside(found: Found, store: str) -> Iterable[File]:
    """A store that is written inside its source is no part of it."""
    if found.kind == "file" or not (store.startswith(found.root.url) or found.root.url.startswith(store)):
        return found.files
    return (file for file in found.files if not f"{file.url}/".startswith(f"{store}/"))


def _as_in_format1(file: File) -> File:
    """Such a store has no stamp for a file whose web server gives only its time."""
    if file.stat and file.stat.version.startswith(WEB_TIME):
        return file._replace(stat=file.stat._replace(version=""))
    return file


def _no_images(source: Location, inventory: Inventory) -> QmfdistError:
    causes = [f"{image.name}: {image.place[1]}." for image in islice(inventory.images(), 1)]
    kinds: Counter[str] = Counter()
    for file in inventory.others():
        kinds[posixpath.splitext(file.name)[1].lower()[:9] if len(kinds) < 100 else "other kinds"] += 1
        if not causes and (isinstance(file.tag, str) or names.archive_kind(file.name)):
            causes.append(f"{file.name}: {file.tag or SHUT}.")
    if kinds:
        listed = ", ".join(f"{kind or 'no extension'}: {count:,}" for kind, count in kinds.most_common(5))
        causes.append(f"It holds other files ({listed}).")
    return QmfdistError(
        " ".join(filter(None, [f"no images found in {source}.", *causes, inventory.found.advice]))
    )
