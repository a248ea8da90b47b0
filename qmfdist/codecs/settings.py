"""Which codec to use, and at what rate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qmfdist.codecs.registry import proper_name
from qmfdist.errors import UsageError


@dataclass(frozen=True)
class CodecSettings:
    """As the user gave them. What is None comes from the store that is added to, or from the defaults."""

    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    quality: float | None = None
    bpp: float | None = None
    fit: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name and proper_name(self.name))
        if self.quality is not None and self.bpp is not None:
            raise UsageError("give --quality or --bpp, not both")
