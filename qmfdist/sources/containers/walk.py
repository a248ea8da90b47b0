"""The files under a folder, one at a time, in the byte order of their paths.

That is the order in which S3 lists keys, so a folder and its copy in a bucket give the same samples.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from qmfdist.sources import names
from qmfdist.sources.containers import buckets, folders, web
from qmfdist.sources.containers.bucket_pages import Pages
from qmfdist.sources.containers.spreading import Map, Row, check_depth
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, Stat

Children = Mapping[str, Stat | None]
"""What lies directly in a folder, by name. A folder's name ends in a slash."""

_FOLDERS_AT_ONCE = 16


@dataclass(frozen=True)
class Walker:
    workers: Map | None = None
    format1: bool = False
    """Keep a bucket's own order and a web page's own spelling, as stores of format 1 do."""
    serial: bool = False
    """List a bucket page after page, and sort afterwards: the answer to `buckets.OutOfOrder`."""

    def rows(self, folder: Location, prefix: str = "", depth: int | None = None) -> Iterator[Row]:
        """A link that leads nowhere has no size and version, nor has a folder, whose name ends in a slash.

        Folders are given where they are empty, or are clutter and so not entered.

        `prefix` and `depth` only save work: paths that do not start with the one, or that have more parts
        than the other, may be left out.
        """
        if folder.is_local:
            return folders.walk(folder, prefix, depth, self.workers)
        if folder.is_s3:
            pages = Pages.of(folder, prefix, only_files=depth == 1)
            if self.serial:
                return buckets.as_served(pages) if self.format1 else buckets.sorted_on_disk(pages)
            return buckets.walk(pages, self.workers)
        if self.reads_pages(folder):
            return _tree(lambda base: web.children(folder, base), "", web.children(folder, ""), folder, depth)
        return _tree(lambda base: _children(folder / base[:-1]), "", _children(folder), folder, depth)

    def reads_pages(self, location: Location) -> bool:
        """Whether its folders are a web server's index pages, and its names are quoted in URLs."""
        return location.url.startswith(("http://", "https://")) and not self.format1


def _tree(
    read: Callable[[str], Children], base: str, children: Children, top: Location, depth: int | None
) -> Iterator[Row]:
    """Where a folder takes a request of its own, the next few are asked for meanwhile."""
    check_depth(top / base[:-1], base)

    def enters(name: str) -> bool:
        return name.endswith("/") and depth != 1 and not names.is_clutter_folder(name[:-1])

    ordered = sorted(children, key=names.to_bytes)
    inner = ahead(read, (base + name for name in ordered if enters(name)), threads=_FOLDERS_AT_ONCE)
    for name in ordered:
        if enters(name):
            yield from _tree(read, base + name, next(inner), top, depth and depth - 1)
        elif not name.endswith("/") or names.is_clutter_folder(name[:-1]):
            yield base + name, children[name]


def _children(folder: Location) -> Children:
    listed: dict[str, Any] = {
        info["name"].rstrip("/").rpartition("/")[2] + ("/" if info["type"] == "directory" else ""): info
        for info in folder.retry(lambda: folder.fs.ls(folder.path, detail=True))
        if info["name"].strip("/") != folder.path.strip("/")
    }
    # Readers compare an archive's stamp with `stat`'s, which a listing may spell otherwise.
    archives = [name for name in listed if names.archive_kind(name)]
    exact = dict(zip(archives, ahead(lambda name: (folder / name).stat(), archives), strict=True))
    return {
        name: None if name.endswith("/") else exact.get(name) or Stat.of(info)
        for name, info in listed.items()
    }
