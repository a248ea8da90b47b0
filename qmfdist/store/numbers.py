"""The classes of a store whose labels are large numbers with no names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Numbers(Sequence[str]):
    """The names "0", "1" and so on, which take no memory."""

    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        found = range(self.length)[index]
        return list(map(str, found)) if isinstance(found, range) else str(found)
