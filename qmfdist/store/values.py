"""A field's value as a store keeps it, and as a program gets it."""

import base64
import codecs
import json
from typing import Any, NamedTuple

TEXT, JSON, ARRAY, BYTES = "text", "json", "array", "bytes"
JSON_WITH_BYTES = "json+bytes"
"""JSON in which `{"$bytes": base64}` stands for bytes, as a list of binary cells needs."""

PLACEMENT = "/placement"
"""A field with a slash in its name is one that the store keeps for itself."""


class Value(NamedTuple):
    kind: str
    data: bytes
    file: str | None = None
    """The source file that these bytes are, where the value is no cell of a table."""

    @classmethod
    def of(cls, cell: object) -> "Value":
        """A table's cell. What JSON cannot hold, such as a date, becomes its text."""
        if isinstance(cell, str):
            return cls(TEXT, cell.encode("utf-8", "surrogatepass"))
        if isinstance(cell, bytes):
            return cls(BYTES, cell)
        binary = False

        def spell(part: object) -> object:
            nonlocal binary
            binary |= isinstance(part, bytes)
            return {"$bytes": base64.b64encode(part).decode()} if isinstance(part, bytes) else str(part)

        data = json.dumps(cell, separators=(",", ":"), default=spell).encode()
        return cls(JSON_WITH_BYTES if binary else JSON, data)

    def read(self) -> Any:
        if self.kind == TEXT:
            return text_of(self.data) if self.file else self.data.decode("utf-8", "surrogatepass")
        if self.kind == JSON:
            return json.loads(self.data)
        if self.kind == JSON_WITH_BYTES:
            return json.loads(self.data, object_hook=_with_bytes)
        if self.kind == ARRAY:
            from qmfdist.sources.pixels.masks import mask_array

            return mask_array(self.data)
        return self.data


def text_of(file: bytes) -> str:
    """A text file's content: UTF-8, or UTF-16 with its mark, or else Windows-1252."""
    marked = file.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return file.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        return file.decode("cp1252", "surrogateescape")


def _with_bytes(mapping: dict[str, Any]) -> Any:
    return base64.b64decode(mapping["$bytes"]) if mapping.keys() == {"$bytes"} else mapping
