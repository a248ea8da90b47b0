"""What the kinds of export have in common."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from qmfdist.jobs.export.images import Row

LARGEST_FILE = 256 << 20


class Layout(Protocol):
    """Cuts each split's rows into files. The split None holds the samples that have none."""

    splits: dict[str | None, str]
    """What the export calls each split."""
    notes: list[str]

    @property
    def fields(self) -> Mapping[str, list[str]]:
        """What the export calls each field."""

    def owns(self, key: str) -> bool:
        """Whether a file of this name would pass for one of the export's."""

    def files(self, split: str | None, rows: Iterator[Row]) -> Iterator[tuple[str, bytes, int]]:
        """Each file's name, its bytes and its number of samples."""

    def pattern(self, split: str | None, files: int) -> str:
        """What a loader takes for the files of a split."""
