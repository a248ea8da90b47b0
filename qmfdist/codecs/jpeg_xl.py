"""The start of a JPEG XL file. Its Pillow plugin decodes every pixel before it tells even the size."""

from typing import NamedTuple

_CODESTREAM, _CONTAINER = b"\xff\x0a", b"\0\0\0\x0cJXL \r\n\x87\n"
MAGIC = (_CODESTREAM, _CONTAINER)
_RATIOS = {1: (1, 1), 2: (12, 10), 3: (4, 3), 4: (3, 2), 5: (16, 9), 6: (5, 4), 7: (2, 1)}


class Header(NamedTuple):
    size: tuple[int, int]
    turned: bool
    """Whether the decoder turns the pixels itself, so that an EXIF orientation must not."""
    animated: bool


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._rest = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self._rest, taken = divmod(self._rest, 1 << count)
        return taken


def header(data: bytes) -> Header:
    """The fields are those of SizeHeader and ImageMetadata in ISO/IEC 18181-1."""
    bits = _Bits(_codestream_start(data)[len(_CODESTREAM) :])
    size = _size(bits)
    all_default = bits.take(1)
    has_extra_fields = not all_default and bits.take(1)
    if not has_extra_fields:
        return Header(size, turned=False, animated=False)
    turned = bits.take(3) != 0
    if bits.take(1):  # a size to show it at
        _size(bits)
    has_preview = bits.take(1)
    return Header(size, turned, animated=not has_preview and bool(bits.take(1)))


def _codestream_start(data: bytes) -> bytes:
    start = 0
    while data.startswith(_CONTAINER) and start < len(data):
        length, kind, body = int.from_bytes(data[start : start + 4]), data[start + 4 : start + 8], start + 8
        if length == 1:
            length, body = int.from_bytes(data[body : body + 8]), body + 8
        if kind in (b"jxlc", b"jxlp"):
            start = body + 4 if kind == b"jxlp" else body
            break
        start += max(length, 8)
    return data[start : start + 32]


def _size(bits: _Bits) -> tuple[int, int]:
    in_eighths = bits.take(1)

    def side() -> int:
        return 8 * (1 + bits.take(5)) if in_eighths else 1 + bits.take((9, 13, 18, 30)[bits.take(2)])

    height = side()
    ratio = _RATIOS.get(bits.take(3))
    return (height * ratio[0] // ratio[1] if ratio else side()), height
