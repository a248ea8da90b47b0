"""Read items on a worker: few requests, several at once, in order, and only from the files as listed."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, groupby
from typing import Any

from qmfdist.sources.containers import nesting, tars, zips
from qmfdist.sources.item import BadImage, Item, SourceChanged
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location, MissingError, PassingError, Stat, StorageError

LARGEST_FILE = 1 << 31
_SPAN = 4 << 20
"""Neighbours in an archive are fetched in one request of up to this many bytes…"""
_GAP = 256 << 10
"""…where no more than this lies between them."""
_CHECK_EVERY = 256


def read_items(items: Iterable[Item], options: Mapping[str, Any]) -> Iterator[bytes | BadImage]:
    for (kind, url, version), run in groupby(items, _how):
        if kind == "local":
            yield from chain.from_iterable(_fetch(span, options) for span in _spans(run))
        elif kind == "remote":
            fetched = ahead(lambda s: _fetch(s, options), _spans(run), size=lambda s: sum(i.size for i in s))
            yield from chain.from_iterable(fetched)
        else:
            yield from _in_sequence(kind, Location(url, options), version, run)


def check_visible(item: Item, options: Mapping[str, Any]) -> None:
    if _kind(item) != "fault":
        location = Location(item.url, options)
        try:
            location.stat()
        except MissingError:
            location.check()  # a missing bucket says more than a missing key
            raise


def _kind(item: Item) -> str:
    if item.size > LARGEST_FILE:
        return "fault"
    return str(item.place[0]) if item.place else "file"


def _how(item: Item) -> tuple[str, str, str]:
    if (kind := _kind(item)) in ("stream", "nested", "parquet", "arrow"):
        return kind, item.url, item.version
    return "local" if item.url[:1] == "/" or Location(item.url).is_local else "remote", "", ""


def _range(item: Item) -> tuple[int, int]:
    start = item.place[1]
    return start, start + (item.place[2] if item.place[0] == "zip" else item.size)


def _spans(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Runs of items that one request can fetch."""
    span: list[Item] = []
    for item in items:
        kind = _kind(item)
        if span and not (item.url == span[0].url and kind == _kind(span[0]) and _joins(span, item)):
            yield span
            span = []
        span.append(item)
        if kind not in ("tar", "zip"):
            yield span
            span = []
    if span:
        yield span


def _joins(span: list[Item], item: Item) -> bool:
    (first, _), (previous, previous_end), (start, end) = map(_range, (span[0], span[-1], item))
    return previous <= start <= previous_end + _GAP and end - first <= _SPAN


def _fetch(span: list[Item], options: Mapping[str, Any]) -> list[bytes | BadImage]:
    first, kind = span[0], _kind(span[0])
    if kind == "file" and first.url[:1] == "/" and (data := _local_file(first)) is not None:
        return [data]
    location = Location(first.url, options)
    if kind == "fault":
        return [
            BadImage(
                f"the file is larger than the limit of {LARGEST_FILE:,} bytes"
                if first.size
                else first.place[1]
            )
        ]
    try:
        if kind == "file":
            return [_whole_file(location, first)]
        start, end = _range(first)[0], max(_range(item)[1] for item in span)
        # The stamp is read after the bytes, so it vouches for them.
        data = location.read(start, end)
        end = min(end, _unchanged(location, first.version).size)
        if len(data) != end - start:
            data = location.read(start, end, expect=end - start)
    except MissingError:
        raise _gone(location) from None
    parts = [data[begin - start : stop - start] for begin, stop in map(_range, span)]
    if kind == "zip":
        return [zips.unpack(location.read, item, part) for item, part in zip(span, parts, strict=True)]
    return list(parts)


def _local_file(item: Item) -> bytes | None:
    """The file, if all is as listed. `_whole_file` is three times slower, and says what is wrong."""
    try:
        descriptor = os.open(item.url, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        try:
            data = os.read(descriptor, item.size)
        finally:
            os.close(descriptor)
        as_listed = len(data) == item.size and Stat.of(os.stat(item.url)) == (item.size, item.version)
    except OSError:
        return None
    return data if as_listed else None


def _whole_file(location: Location, item: Item) -> bytes | BadImage:
    try:
        data = location.read_version(item.version) if location.is_s3 else location.read()
    except StorageError as error:
        if isinstance(error.__cause__, PermissionError) and os.path.exists(location.url):
            return BadImage("permission denied")
        raise
    if data is not None and len(data) == item.size and not location.is_local:
        return data
    _unchanged(location, item.version)
    # A web server may state no size.
    if data is None or (len(data) != item.size and (item.size or location.is_local)):
        return location.read(expect=item.size)
    return data


def _in_sequence(kind: str, location: Location, version: str, run: Iterable[Item]) -> Iterator[Any]:
    if kind in ("parquet", "arrow"):
        from qmfdist.sources.containers.parquet import read_rows as read
    else:
        read = tars.read_stream if kind == "stream" else nesting.read_nested
    try:
        for number, data in enumerate(read(location, _unchanged(location, version), run), 1):
            if location.is_local or number % _CHECK_EVERY == 0:
                _unchanged(location, version)
            yield data
    except MissingError:
        raise _gone(location) from None
    except PassingError:
        _unchanged(location, version)  # a file that was replaced by a shorter one looks like short bodies
        raise


def _unchanged(location: Location, version: str) -> Stat:
    """A file that was listed with no stamp has none to keep."""
    stat = location.stat()
    if stat is None or (version and stat.version != version):
        raise SourceChanged(f"{location} has changed since the source was listed")
    return stat


def _gone(location: Location) -> SourceChanged:
    return SourceChanged(f"{location} was there when the source was listed, but this process cannot find it")
