"""The files under a folder, one at a time, in the byte order of their paths.

That is the order in which S3 lists keys, so a folder and its copy in a bucket give the same samples.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from stat import S_ISREG
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names
from qmfdist.storage.filesystem import Location, Stat
from qmfdist.storage.scratch import sorted_bytes

_DEEPEST = 200


def walk(folder: Location, prefix: str = "", depth: int | None = None) -> Iterator[tuple[str, Stat | None]]:
    """Relative paths. A link that leads nowhere has no Stat, nor has a folder, whose name ends in a slash.

    Folders are given where they are empty, or are clutter and so not entered.

    `prefix` and `depth` only save work: paths that do not start with the one, or that have more parts
    than the other, may be left out.
    """
    if folder.is_local:
        parents = map(os.stat, Path(folder.url).resolve().parents)
        return _local(folder, "", prefix, depth, frozenset((each.st_dev, each.st_ino) for each in parents))
    return _bucket(folder, prefix, depth) if folder.is_s3 else _remote(folder, "", depth)


def _check_depth(folder: Location, base: str) -> None:
    if base.count("/") > _DEEPEST:
        top = folder.url[: len(folder.url) - len(base) + 1] + base.partition("/")[0]
        raise QmfdistError(f"{Location(top)} holds folders that are nested more than {_DEEPEST} deep")


def _local(
    folder: Location, base: str, prefix: str, depth: int | None, above: frozenset[tuple[int, int]]
) -> Iterator[tuple[str, Stat | None]]:
    own = folder.retry(lambda: os.stat(folder.url))
    if (own.st_dev, own.st_ino) in above:  # a link back to a folder that we are inside
        return
    above |= {(own.st_dev, own.st_ino)}
    _check_depth(folder, base)
    name = None
    with folder.retry(lambda: os.scandir(os.fsencode(folder.url))) as children:
        for key in sorted_bytes(child.name + (b"/" if _is_folder(child) else b"") for child in children):
            name = os.fsdecode(key)
            if not name.startswith(prefix):
                continue
            if name.endswith("/"):
                if names.is_clutter_folder(name[:-1]):
                    yield base + name, None
                elif depth != 1:
                    yield from _local(folder / name[:-1], base + name, "", depth and depth - 1, above)
                continue
            try:
                stat = os.stat(f"{folder.url}/{name}")
            except OSError:
                child = folder / name
                yield base + name, None if os.path.islink(child.url) else child.stat()
                continue
            if S_ISREG(stat.st_mode):  # reading a pipe would never end
                yield base + name, Stat.of(stat)
    if name is None and base:
        yield base, None


def _is_folder(child: os.DirEntry[bytes]) -> bool:
    try:
        return child.is_dir()
    except OSError:  # links that point at each other
        return False


def _bucket(folder: Location, prefix: str, depth: int | None) -> Iterator[tuple[str, Stat | None]]:
    """Page through the keys: s3fs's own `find` would hold them all."""
    bucket, _, root = folder.path.partition("/")
    root += "/" if root else ""
    request = {"Bucket": bucket, "Prefix": root + prefix, **folder.fs.req_kw}
    if depth == 1:
        request["Delimiter"] = "/"

    def fetch(**more: str) -> Any:
        return folder.retry(lambda: folder.fs.call_s3("list_objects_v2", **request, **more))

    with ThreadPoolExecutor(1) as pool:
        page = fetch()
        folder.fs.session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_time)
        while page:
            token = page.get("NextContinuationToken")
            following = pool.submit(fetch, ContinuationToken=token) if token else None
            for key in page.get("Contents", ()):
                if not key["Key"].endswith("/"):
                    yield key["Key"][len(root) :], Stat.of({"size": key["Size"], **key})
                elif key["Key"] != root:
                    yield key["Key"][len(root) :], None
            page = following.result() if following else None


def _time(text: str) -> datetime:
    """botocore's own parser of times takes two thirds of a listing's CPU."""
    try:
        return datetime.fromisoformat(text)
    except (TypeError, ValueError):
        from botocore.utils import parse_timestamp

        parsed: datetime = parse_timestamp(text)
        return parsed


def _remote(folder: Location, base: str, depth: int | None) -> Iterator[tuple[str, Stat | None]]:
    _check_depth(folder, base)
    children = {
        info["name"].rstrip("/").rpartition("/")[2] + ("/" if info["type"] == "directory" else ""): info
        for info in folder.retry(lambda: folder.fs.ls(folder.path, detail=True))
        if info["name"].strip("/") != folder.path.strip("/")
    }
    for name in sorted(children, key=names.to_bytes):
        if not name.endswith("/"):
            # Readers compare an archive's stamp with `stat`'s, which a listing may spell otherwise.
            exact = (folder / name).stat() if names.archive_kind(name) else None
            yield base + name, exact or Stat.of(children[name])
        elif names.is_clutter_folder(name[:-1]):
            yield base + name, None
        elif depth != 1:
            yield from _remote(folder / name[:-1], base + name, depth and depth - 1)
