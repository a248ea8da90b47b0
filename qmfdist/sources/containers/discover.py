"""From what the user typed (folders, files, globs, brace patterns, lists) to files."""

import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from urllib.parse import unquote

from braceexpand import braceexpand

from qmfdist.errors import UsageError
from qmfdist.sources import names
from qmfdist.sources.containers import lists, web
from qmfdist.sources.containers.walk import Walker
from qmfdist.sources.tables.text import TextFile
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, MissingError, Stat, StorageError, is_url

_MAGIC = re.compile(r"[*?\[{]")
_GLOB = re.compile(r"[*?\[]")


class File(NamedTuple):
    name: str
    url: str
    stat: Stat | None
    """None for a broken link, and for a line of a list that names no file."""


class Found(NamedTuple):
    root: Location
    """What names are relative to."""
    files: Iterable[File]
    kind: str
    """Whether the source is one "folder", one "file", or "several" things."""
    advice: str = ""
    """What to tell the user if it holds no image."""
    listed: Location | None = None
    """The list, where the source is one."""
    has_columns: bool = False
    """Whether its lines may hold more than paths."""


def discover(sources: Sequence[Location], walker: Walker) -> Found:
    source = sources[0]
    if len(sources) > 1:
        root = _common_folder((_fixed_part(each).url for each in sources), source)
        return Found(root, (file for each in sources for file in _expand(each, root, walker)), "several")
    try:
        # A name that exists is taken as it is, even with brackets in it.
        stat = _stat(source, walker)
    except StorageError as error:
        # Without the right to list, S3 denies access to a key that does not exist.
        unknown = isinstance(error.__cause__, PermissionError | FileNotFoundError | NotADirectoryError)
        if not (unknown and _MAGIC.search(source.url)):
            raise
        root = _fixed_part(source)
        return Found(root, _expand(source, root, walker), "several")
    if stat is None:
        advice = web.ADVICE if walker.reads_pages(source) else ""
        return Found(source, _under(source, source, walker), "folder", advice)
    if _is_list(source):
        return _listed(source, walker)
    return Found(source.parent, [File(source.name, source.url, stat)], "file")


def _is_list(file: Location) -> bool:
    """By its extension, or else by a first or second line that ends as an image's name does."""
    if file.name.lower().endswith(names.LIST_SUFFIXES):
        return True
    if names.is_image(file.name) or names.archive_kind(file.name):
        return False
    lines = file.read(0, 2048).replace(b"\0", b"").splitlines()[:2]
    return any(names.is_image(line.decode("latin-1").strip(' "')) for line in lines)


def _stat(location: Location, walker: Walker) -> Stat | None:
    if walker.reads_pages(location) and not _MAGIC.search(location.url) and web.is_folder(location):
        return None
    try:
        return location.stat()
    except StorageError:
        location.check()  # names a wrong bucket or key, which the answer to a HEAD does not
        raise


def _relative(location: Location, root: Location) -> str:
    return location.url[len(root.url) :].lstrip("/")


def _under(
    folder: Location, root: Location, walker: Walker, prefix: str = "", depth: int | None = None
) -> Iterator[File]:
    base, url = posixpath.join(_relative(folder, root), ""), posixpath.join(folder.url, "")
    rows = walker.rows(folder, prefix, depth)
    if walker.reads_pages(folder):
        base = unquote(base, errors="surrogateescape")
        return (File(base + name, url + web.quoted(name), stat and Stat(*stat)) for name, stat in rows)
    new = tuple.__new__  # three times as fast as calling the classes
    return (new(File, (base + name, url + name, stat and new(Stat, stat))) for name, stat in rows)


def _fixed_part(pattern: Location) -> Location:
    """The deepest folder above a pattern that is not a pattern itself."""
    folder = pattern.parent
    while _MAGIC.search(folder.url) and not os.path.isdir(folder.url):
        folder = folder.parent
    if not folder.is_local or not is_url(pattern.url):
        return folder
    raise UsageError(f"{pattern}: the name of a bucket or host cannot be a pattern")


def _common_folder(folders: Iterable[str], like: Location) -> Location:
    common: list[str] | None = None
    for folder in folders:
        parts = folder.rstrip("/").split("/")
        common = parts if common is None else common
        while parts[: len(common)] != common:
            common = common[:-1]
    url = "/".join(common or [""]) or "/"
    if common is not None and (not common or url.endswith((":", ":/"))):
        raise UsageError(f"{like}: the files of one source must be in one file system or bucket")
    return Location(url, like.options)


def _expand(pattern: Location, root: Location, walker: Walker) -> Iterator[File]:
    def look(location: Location) -> Iterable[File]:
        try:
            stat = _stat(location, walker)
        except MissingError:
            if _GLOB.search(location.url):
                return _glob(location, root, walker)
            raise
        return (
            _under(location, root, walker)
            if stat is None
            else [File(_relative(location, root), location.url, stat)]
        )

    fixed = _fixed_part(pattern)
    choices: Iterable[str] = [_relative(pattern, fixed)]
    if not os.path.lexists(pattern.url):
        with suppress(ValueError):  # unbalanced braces are part of a name
            choices = braceexpand(_relative(pattern, fixed), escape=False)
    for files in _each(look, (fixed / choice for choice in choices), root):
        yield from files


def _each(
    look: Callable[[Location], Iterable[File]], locations: Iterable[Location], root: Location
) -> Iterator[Iterable[File]]:
    return map(look, locations) if root.is_local else ahead(look, locations)


def _glob(pattern: Location, root: Location, walker: Walker) -> Iterator[File]:
    """The files that match, and the files under the folders that match."""
    from fsspec.utils import glob_translate

    folder = _fixed_part(pattern)
    if folder.is_local and not os.path.isdir(folder.url):
        return
    rest = re.sub(r"\*\*(?=[^/])", "**/*", _relative(pattern, folder))
    try:
        matches = re.compile(glob_translate(rest).removesuffix(r"\Z").removesuffix(r"\z") + r"(/|\Z)").match
    except (ValueError, re.error) as error:
        raise UsageError(f"{pattern} is not a valid pattern: {error}") from None
    only_files = "**" not in rest and (names.is_image(rest) or names.archive_kind(rest))
    skip = len(posixpath.join(folder.url, ""))
    for file in _under(
        folder, root, walker, _GLOB.split(rest)[0], rest.count("/") + 1 if only_files else None
    ):
        if matches(file.url[skip:]):
            yield file


def _listed(source: Location, walker: Walker) -> Found:
    """A text file with a path on each line, absolute or relative to the file. `lists` reads other forms."""
    plain = walker.format1

    def resolve(line: str) -> Location:
        path = line.strip().strip('"')
        if not is_url(path):
            path = path.replace("\\", "/")
            if source.is_local:
                path = os.path.normpath(os.path.join(source.parent.url, path))
            elif not path.startswith("/"):
                path = (source.parent / posixpath.normpath(path)).url
        return Location.parse(path, source.options)

    def look(location: Location) -> Iterable[File]:
        name = _relative(location, root)
        try:
            stat = location.stat()
        except MissingError:
            return [File(name, location.url, None)]
        return _under(location, root, walker) if stat is None else [File(name, location.url, stat)]

    def exists(line: str) -> bool:
        for path in [line] if plain else dict.fromkeys([line, *filter(names.is_image, lists.cells(line))]):
            with suppress(MissingError):
                return resolve(path).stat() is not None
        return False

    def paths() -> Iterator[Location]:
        return map(resolve, lines()) if form is None else filter(None, map(form.file, lines()))

    def lines() -> Iterator[str]:
        return (line for line in text.lines() if line.strip() and not line.startswith("#"))

    def is_there(line: str) -> bool:
        with suppress(StorageError, UsageError, ValueError):
            resolve(line).stat()
            return True
        return False

    text = TextFile(source, exists)
    head = list(islice(lines(), lists.PROBED))
    form = None if plain or any(map(is_there, head)) else lists.find_form(source, head)
    root = form.base if form else source.parent
    # Names stay relative to the list where they can, so that they do not change when the list grows.
    if not all(path.url.startswith(posixpath.join(root.url, "")) for path in paths()):
        root = _common_folder((path.parent.url for path in paths()), source)
    advice = (
        "A list has a path on each line, with or without a label, absolute or relative to a folder near it."
    )
    files = (file for files in _each(look, paths(), root) for file in files)
    return Found(root, files, "several", advice, None if plain else source, form is not None)
