"""Walks a folder on S3, many ranges of keys at once.

A range that proves long is cut into more. The cuts are guesses, and decide the speed alone: each range reads
one key past its end, and the next must begin with that key. So the ranges join into just what one pass would
have given, or `OutOfOrder` is raised.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, pairwise, takewhile
from operator import eq, lt
from typing import NamedTuple

from qmfdist.sources.containers.bucket_pages import Pages
from qmfdist.sources.containers.spreading import Map, Row, packed, spread, unpacked
from qmfdist.storage import scratch
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import PassingError, StorageError

_FIRST_KEYS = 3000
"""So many keys are listed by the driver, which spares a small source the wait for a worker."""
_RANGE_KEYS, _MOST_KEYS = 4000, 8000
"""What a range should hold, and where it is cut short."""
_RANGES_A_TASK, _TASKS_AT_ONCE = 12, 8
_GUESSES = 32
_END = "\U0010ffff" * 4


class OutOfOrder(Exception):
    """The server does not list in byte order, or cannot start at a key, or the keys changed meanwhile."""


class _Range(NamedTuple):
    after: str
    last: str


class _Piece(NamedTuple):
    blocks: list[bytes]
    first: str | None
    """The first key that the server gave, be it past the range."""
    following: str | None
    """The key after those in `blocks`."""
    rest: list[_Range]
    """The part of the range that was not listed."""


def walk(pages: Pages, workers: Map | None) -> Iterator[Row]:
    start = _list(pages, _Range("", _END), _FIRST_KEYS)
    yield from unpacked(start.blocks)
    expected = start.following
    try:
        for piece in _pieces(pages, start.rest, workers):
            if piece.first != expected:
                raise OutOfOrder
            expected = piece.following
            yield from unpacked(piece.blocks)
    except PassingError:
        raise
    except StorageError as error:  # if the fault is not in the ranges, one pass will meet it too
        raise OutOfOrder from error


def as_served(pages: Pages) -> Iterator[Row]:
    page = pages.get()
    yield from _rows(pages, page.keys, page.stamps)
    while page.token:
        page = pages.get(token=page.token)
        yield from _rows(pages, page.keys, page.stamps)


def sorted_on_disk(pages: Pages) -> Iterator[Row]:
    with closing(scratch.database("CREATE TABLE key (name BLOB, size INT, version TEXT)")) as db:
        rows = ((name.encode(), *(stamp or (None, None))) for name, stamp in as_served(pages))
        db.executemany("INSERT INTO key VALUES (?, ?, ?)", rows)
        for name, size, version in db.execute("SELECT * FROM key GROUP BY name ORDER BY name"):
            yield name.decode(), None if size is None else (size, version)


def _rows(pages: Pages, keys: Sequence[str], stamps: Sequence[tuple[int, str]]) -> list[Row]:
    cut = len(pages.root)
    return [
        (key[cut:], None if key[-1] == "/" else stamp)
        for key, stamp in zip(keys, stamps, strict=False)
        if key != pages.root
    ]


def _pieces(pages: Pages, ranges: list[_Range], workers: Map | None) -> Iterator[_Piece]:
    while ranges:
        tasks = [ranges[start : start + _RANGES_A_TASK] for start in range(0, len(ranges), _RANGES_A_TASK)]
        ranges = []
        for piece in chain.from_iterable(spread(partial(_list_all, pages), tasks, workers, _TASKS_AT_ONCE)):
            yield from _pieces(pages, ranges, workers)  # the rest of the one before; the last's is the loop's
            yield piece
            ranges = piece.rest


def _list_all(pages: Pages, ranges: Sequence[_Range]) -> list[_Piece]:
    return list(ahead(lambda each: _list(pages, each, _MOST_KEYS), ranges))


def _list(pages: Pages, wanted: _Range, most: int) -> _Piece:
    page = pages.get(wanted.after)
    keys, stamps = page.keys, page.stamps
    while page.token and len(keys) < most and not (keys and keys[-1] > wanted.last):
        page = pages.get(token=page.token)
        keys, stamps = keys + page.keys, stamps + page.stamps
    if not all(map(lt, [wanted.after, *keys], keys)):
        raise OutOfOrder
    count, rest = bisect_right(keys, wanted.last), []
    if page.token and count == len(keys):
        count -= 1
        after = keys[count - 1]
        cuts = sorted({cut for cut in _cuts(pages, keys[:count], wanted.last) if after < cut < wanted.last})
        rest = [_Range(*ends) for ends in pairwise([after, *cuts, wanted.last])]
    following = keys[count] if count < len(keys) else None
    return _Piece(packed(_rows(pages, keys[:count], stamps)), keys[0] if keys else None, following, rest)


def _cuts(pages: Pages, keys: Sequence[str], last: str) -> list[str]:
    """Where to cut what follows these keys: at folders, on the highest level that has any."""
    after = keys[-1]
    shared = max(_alike(after, last), len(pages.prefix))
    ends = [end + 1 for end in range(after.rfind("/", 0, shared), len(after)) if end < 0 or after[end] == "/"]
    for end in () if pages.only_files else ends:
        try:
            page = pages.get(after, folders_in=after[:end])
        except PassingError:
            raise
        except StorageError:
            break
        if later := [folder for folder in page.folders if after < folder < last]:
            inside = [key[end:].partition("/")[0] for key in keys if key.startswith(after[:end])]
            step = max(round(_RANGE_KEYS * len(set(inside)) / len(inside)), 1)
            if page.token and page.folders[-1] < last and len(later) < 8 * step:
                break  # the folders are so small that a page of them does not reach far
            return later[::step]
    return _extrapolated(keys, len(pages.prefix))


def _alike(one: str, other: str) -> int:
    """The length of their common start."""
    return sum(takewhile(bool, map(eq, one, other)))


def _extrapolated(keys: Sequence[str], fixed: int) -> list[str]:
    """Read the keys as numbers, whose digits are the characters that vary in them, and count on."""
    place = _alike(keys[0], keys[-1])
    end = place + 3
    digits = sorted({character for key in keys for character in key[place:end]})
    start = max(len(keys[-1][:place].rstrip("".join(digits))), fixed)

    def number(key: str) -> int:
        value = 0
        for character in key[start:end].ljust(end - start, digits[0]):
            value = value * len(digits) + min(bisect_left(digits, character), len(digits) - 1)
        return value

    def text(value: int) -> str:
        powers = (len(digits) ** power for power in reversed(range(end - start)))
        return keys[-1][:start] + "".join(digits[value // power % len(digits)] for power in powers)

    reached = number(keys[-1])
    step = max((reached - number(keys[0])) * _RANGE_KEYS // len(keys), 1)
    return [text(value) for value in range(reached + step, len(digits) ** (end - start), step)[:_GUESSES]]
