"""From the files of a source to entries: loose images as they are, and archives opened."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple, TypeAlias

from qmfdist.sources import names
from qmfdist.sources.containers import streams, tars, zips
from qmfdist.sources.containers.discover import File, Found
from qmfdist.sources.item import Container, Entry
from qmfdist.storage import scratch
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, MissingError, StorageError

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""An ordered, lazy `map` that may run its function in other processes."""

_ARCHIVES_AT_ONCE = 6


class _Archive(NamedTuple):
    location: Location
    size: int
    kind: str
    container: Container

    def entries(self) -> Iterator[Entry]:
        if self.kind == "parquet":
            from qmfdist.sources.containers.parquet import entries  # pyarrow takes a while to import
        else:
            entries = zips.entries if self.kind == "zip" else tars.entries
        return entries(self.location, self.size, self.container)


def contents(found: Found, workers: Map | None) -> Iterator[Entry]:
    """A tar has no index, so listing it means reading it. `workers` do that, but for one local archive."""
    options, alone = found.root.options, found.kind == "file"

    def archive(file: File, kind: str | None = None) -> _Archive:
        assert file.stat
        container = Container(file.url, file.stat.version)
        kind = kind or names.archive_kind(file.name) or ""
        return _Archive(
            Location(file.url, options),
            file.stat.size,
            kind,
            container if alone else container.inside(file.name),
        )

    def opened(archives: Iterable[_Archive]) -> Iterator[Entry]:
        if found.root.is_local and (alone or not workers):
            return chain.from_iterable(each.entries() for each in archives)
        listed = (workers or partial(ahead, threads=_ARCHIVES_AT_ONCE))(_packed_entries, archives)
        return (Entry._make(row) for blocks in listed for block in blocks for row in scratch.unpack(block))

    if alone:
        (file,) = found.files
        kind = names.archive_kind(file.name)
        if file.stat and not kind and not names.is_image(file.name):
            kind = _sniff(Location(file.url, options), file.stat.size)
        yield from opened([archive(file, kind)]) if kind else [_image(file)]
        return
    files = _images_else_archives(found.files) if found.kind == "folder" else ((f, True) for f in found.files)
    for packed, run in groupby(files, lambda f: bool(f[1] and f[0].stat and names.archive_kind(f[0].name))):
        alike = (file for file, _ in run)
        yield from opened(map(archive, alike)) if packed else map(_loose, alike)


def _packed_entries(archive: _Archive) -> list[bytes]:
    """An archive's entries in a few tens of bytes each."""
    try:
        return [block for _, block in scratch.pack(archive.entries())]
    except MissingError:
        raise StorageError(f"a worker cannot see the source: it finds no {archive.location}") from None


def _images_else_archives(files: Iterable[File]) -> Iterator[tuple[File, bool]]:
    """Each file, and whether to open it. An archive among loose images is usually what they came from."""
    archives, loose = [], False
    for file in files:
        if names.archive_kind(file.name):
            archives.append(file)
        else:
            loose = loose or names.is_image(file.name)
            yield file, False
    yield from ((file, not loose) for file in archives)


def _loose(file: File) -> Entry:
    if file.stat is None and (names.is_image(file.name) or names.archive_kind(file.name)):
        return Container(file.url).fault(file.name, "no such file, or a link that leads nowhere")
    if names.is_image(file.name) and not names.is_clutter(file.name):
        return _image(file)
    return Container(file.url).entry(file.name, 0, ("other",))


def _image(file: File) -> Entry:
    assert file.stat
    return Entry(file.name, None, *file.stat, file.url, (), file.name.rpartition("/")[0])


def _sniff(location: Location, size: int) -> str | None:
    """The kind of an archive that was named on its own but has no telling extension."""
    with streams.open_file(location, size) as file:
        compressed, head = streams.compression(file), file.read(512)
    if compressed or head[257:262] == b"ustar":
        return "tar"
    return {b"PK\3\4": "zip", b"PAR1": "parquet"}.get(head[:4])
