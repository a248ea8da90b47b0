"""Text files as people save them: any byte-order mark, UTF-16, a legacy code page, any line ends."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, takewhile
from typing import NamedTuple

from qmfdist.errors import QmfdistError
from qmfdist.sources.containers import streams
from qmfdist.storage.filesystem import Location

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# "utf-8" stands for the bytes as they are, which match file names that are not UTF-8 either.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258")
_CODE_PAGES_TOO = (
    "cp874",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "euc_jp",
    "koi8_r",
    "iso8859_2",
    "mac_roman",
)
_CANDIDATES = (*_CODE_PAGES, *_CODE_PAGES_TOO, "cp437", "cp850", "cp866", "utf-8")
_SAMPLE = 50
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


LONGEST_LINE = 1 << 24


class Member(NamedTuple):
    """A file that was read out of an archive."""

    name: str
    data: bytes

    def __str__(self) -> str:
        return self.name


class TextFile:
    """Read line by line, as often as needed.

    A legacy code page is not marked in a file. It is chosen by evidence: `names_a_file` says whether a
    line, so decoded, names a file that exists. `guessed` is set where there was no such evidence.
    """

    def __init__(
        self, location: Location | Member, names_a_file: Callable[[str], bool] = lambda _: False
    ) -> None:
        self.location, self.guessed = location, False
        if isinstance(location, Member):
            self.size = len(location.data)
        elif stat := location.stat():
            self.size = stat.size
        else:
            raise QmfdistError(f"{location} is a folder, not a text file")
        self.encoding = self._marked() or self._unmarked(names_a_file)

    def lines(self) -> Iterator[str]:
        """Each line with its end as "\\n"."""
        for number, line in enumerate(self.pieces(), 1):
            if len(line) == LONGEST_LINE:
                raise QmfdistError(
                    f"{self.location}: line {number} has over {LONGEST_LINE:,} characters, so this is no "
                    "table or list"
                )
            # Files that were joined with `cat` have marks in the middle, and DOS ends with Ctrl-Z.
            yield line.strip("\ufeff\x1a")

    def pieces(self, encoding: str | None = None, longest: int = LONGEST_LINE) -> Iterator[str]:
        """The lines, with a long one cut into pieces."""
        source = self.location
        file = io.BytesIO(source.data) if isinstance(source, Member) else streams.open_file(source, self.size)
        with io.TextIOWrapper(streams.unpacked(file), encoding or self.encoding, "surrogateescape") as text:
            try:
                yield from iter(partial(text.readline, longest), "")
            except QmfdistError:
                raise
            except (UnicodeError, *streams.DAMAGE) as error:
                raise QmfdistError(f"{self.location} is damaged or cut short: {error}") from None

    def _as_utf8(self) -> Iterator[str]:
        """The lines up to one that is too long, which only JSON may have."""
        return takewhile(lambda line: len(line) < LONGEST_LINE, self.pieces("utf-8"))

    def _marked(self) -> str | None:
        head = "".join(islice(self.pieces("latin-1", 1024), 8)).encode("latin-1")[:1024]
        if encoding := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
            return encoding
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > 8 * min(even, odd) + len(head) // 16:
            return "utf-16-be" if even > odd else "utf-16-le"
        if even or odd:
            hint = "; save the sheet as CSV" if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) else ""
            raise QmfdistError(f"{self.location} is not a text file{hint}")
        return None

    def _unmarked(self, names_a_file: Callable[[str], bool]) -> str:
        invalid = (line for line in self._as_utf8() if not line.isascii() and _STRAY_BYTE.search(line))
        sample = [line.encode("utf-8", "surrogateescape") for line in islice(invalid, _SAMPLE)]
        if not sample:
            return "utf-8"
        accented = list(islice((line for line in self._as_utf8() if not line.isascii()), _SAMPLE))
        if 2 * sum(not _STRAY_BYTE.search(line) for line in accented) >= len(accented):
            return "utf-8"  # with stray bytes, since a code page is seldom valid UTF-8 by chance
        scores = {
            encoding: sum(names_a_file(line.decode(encoding, "surrogateescape")) for line in sample)
            for encoding in _CANDIDATES
        }
        self.guessed = min(scores.values()) == max(scores.values())
        return max(scores, key=scores.__getitem__)
