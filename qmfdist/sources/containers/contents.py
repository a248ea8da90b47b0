"""From the files of a source to entries: loose images as they are, and archives opened."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from qmfdist.sources import names, words
from qmfdist.sources.containers import nesting, row_texts, streams
from qmfdist.sources.containers.discover import File, Found
from qmfdist.sources.containers.spreading import Map
from qmfdist.sources.item import Container, Entry, as_entry
from qmfdist.sources.patterns import matcher
from qmfdist.sources.reading import Reading
from qmfdist.storage import scratch
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, MissingError, StorageError

MOST_PREVIEWS = 12
_ARCHIVES_AT_ONCE = 6


class _Archive(NamedTuple):
    location: Location
    kind: str
    container: Container
    itself: Entry
    reading: Reading

    def entries(self) -> Iterator[Entry]:
        yield self.itself._replace(role="archive")
        arguments = self.location, self.itself.size, self.kind, self.container, self.reading
        if self.kind in ("tar", "zip"):
            yield from nesting.entries(*arguments)
        else:
            from qmfdist.sources.containers import parquet  # pyarrow takes a while to import

            yield from parquet.entries(*arguments, self.itself)


def contents(found: Found, reading: Reading, workers: Map | None) -> Iterator[Entry]:
    """A tar has no index, so listing it means reading it. `workers` do that, but for one local archive."""
    return row_texts.settled(_entries(found, reading, workers), reading.label_column is not None)


def _entries(found: Found, reading: Reading, workers: Map | None) -> Iterator[Entry]:
    options, alone = found.root.options, found.kind == "file"
    excluded = matcher(reading.exclude)

    def archive(file: File, kind: str | None = None) -> _Archive:
        assert file.stat
        container = Container(
            file.url, file.stat.version, split=words.split_word(names.archive_stem(file.name))
        )
        container = container if alone else container._replace(split=None).inside(file.name)
        kind = kind or names.archive_kind(file.name) or ""
        return _Archive(Location(file.url, options), kind, container, _file(file, "other"), reading)

    def is_archive(file: File) -> bool:
        if not (kind := file.stat and names.archive_kind(file.name)):
            return False
        if kind == "arrow":  # Hugging Face keeps the results of `map` beside a dataset, as cache-*.arrow
            return not (reading.format1 or file.name.rpartition("/")[2].startswith("cache-"))
        return not excluded(file.name) and not names.is_clutter(file.name)

    def opened(archives: Iterable[_Archive]) -> Iterator[Entry]:
        if found.root.is_local and (alone or not workers):
            return chain.from_iterable(each.entries() for each in archives)
        listed = (workers or partial(ahead, threads=_ARCHIVES_AT_ONCE))(_packed_entries, archives)
        return map(as_entry, chain.from_iterable(map(scratch.unpack, chain.from_iterable(listed))))

    if alone:
        (file,) = found.files
        kind = names.archive_kind(file.name)
        if file.stat and not kind and not names.is_image(file.name):
            kind = _sniff(Location(file.url, options), file.stat.size)
        yield from opened([archive(file, kind)]) if kind else [_file(file, "image")]
        return
    if found.kind == "folder":
        files = _images_else_archives(found.files, is_archive, reading)
    else:
        files = ((file, is_archive(file)) for file in found.files)
    for packed, run in groupby(files, itemgetter(1)):
        alike = map(itemgetter(0), run)
        yield from opened(map(archive, alike)) if packed else map(_loose, alike)


def _packed_entries(archive: _Archive) -> list[bytes]:
    """An archive's entries in a few tens of bytes each."""
    try:
        return [block for _, block in scratch.pack(archive.entries())]
    except MissingError:
        raise StorageError(f"a worker cannot see the source: it finds no {archive.location}") from None


def _images_else_archives(
    files: Iterable[File], is_archive: Callable[[File], bool], reading: Reading
) -> Iterator[tuple[File, bool]]:
    """Each file, and whether to open it. An archive among loose images is usually what they came from.

    But a few loose ones may be a README's pictures, which `plan.inventory` settles once it has seen both.
    """
    archives, loose = [], 0
    for file in files:
        if is_archive(file):
            archives.append(file)
        else:
            if loose <= MOST_PREVIEWS:
                loose += names.is_image(file.name) and not names.is_clutter(file.name)
            yield file, False
    yield from ((file, loose <= (0 if reading.format1 else MOST_PREVIEWS)) for file in archives)


def _loose(file: File) -> Entry:
    is_clutter = names.is_clutter(file.name)
    if file.stat and not is_clutter:
        return _file(file, "image" if names.is_image(file.name) else "other")
    container = Container(file.url)
    if is_clutter:
        return container.clutter(file.name)
    if file.name.endswith("/"):
        return container.entry(file.name, role="folder")
    wanted = names.is_image(file.name) or names.archive_kind(file.name)
    report = container.fault if wanted else container.left_out
    return report(file.name, "no such file, or a link that leads nowhere")


def _file(file: File, role: str) -> Entry:
    assert file.stat
    name, url, (size, version) = file.name, file.url, file.stat
    return as_entry((name, None, size, version, url, (), None, (), name.rpartition("/")[0], role))


def _sniff(location: Location, size: int) -> str | None:
    """The kind of an archive that was named on its own but has no telling extension."""
    with streams.open_file(location, size) as file:
        compressed, head = streams.compression(file), file.read(512)
    if compressed or head[257:262] == b"ustar":
        return "tar"
    return {b"PK\3\4": "zip", b"PAR1": "parquet", b"ARRO": "arrow"}.get(head[:4])
