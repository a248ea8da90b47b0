"""The first bytes of a bitstream, and the scale between quality and step."""

import math
import struct
from functools import cache
from typing import NamedTuple

from qmfdist.codecs.registry import QMF_MAGIC
from qmfdist.errors import DecodeError

MODEL_MAGIC = b"QMFM\x01"
VERSION = 1
MAX_SIDE = 1 << 16
MAX_LENGTH = 14
GREY, HALVED, FULL = range(3)
"""How chroma is stored."""

_WIDE, _FITTED = 4, 8
_COARSEST_STEP, _OCTAVES = 150 * 256, 7.2


class Header(NamedTuple):
    height: int
    width: int
    chroma: int
    step: int
    """δ, in 256ths of a grey level."""
    grain: int = 0
    """The strength of the noise that the decoder adds, from 0 to 15; see `rows.add_grain`."""
    turn: int = 0
    """The rotation of the colour axes; see `colour.matrix`."""
    model: bytes = b""
    """The four-byte name of a fitted model; empty for the built-in one."""

    def pack(self) -> bytes:
        wide = max(self.height, self.width) > 256
        flags = VERSION << 4 | _FITTED * bool(self.model) | _WIDE * wide | self.chroma
        exponent = self.step.bit_length() - 9
        scales = self.grain << 12 | exponent << 8 | (self.step >> exponent) - 256
        sizes = self.height - 1, self.width - 1
        return struct.pack(
            _layout(flags), QMF_MAGIC, flags, *sizes, scales, self.turn.to_bytes(2, "little"), self.model
        )


@cache
def _layout(flags: int) -> str:
    return f"<BB{'HH' if flags & _WIDE else 'BB'}H{2 * (flags & 3 != GREY)}s{4 * bool(flags & _FITTED)}s"


def unpack(data: bytes) -> tuple[Header, int]:
    """A bitstream's header, and its length."""
    if len(data) < 2 or data[0] != QMF_MAGIC:
        raise DecodeError("this is not a qmf bitstream")
    flags = data[1]
    if flags >> 4 != VERSION:
        raise DecodeError(
            f"the qmf bitstream has format version {flags >> 4}, and this release reads {VERSION}: "
            "it is damaged, or needs a later qmfdist"
        )
    layout = _layout(flags)
    length = struct.calcsize(layout)
    if len(data) < length:
        raise DecodeError("the qmf bitstream is cut short in its header")
    _, _, height, width, scales, turn, model = struct.unpack_from(layout, data)
    chroma, step = flags & 3, (256 + (scales & 255)) << (scales >> 8 & 15)
    if chroma > FULL or step >= 1 << 16:
        raise DecodeError("the qmf bitstream has a damaged header")
    return Header(
        height + 1, width + 1, chroma, step, scales >> 12, int.from_bytes(turn, "little"), model
    ), length


def step_at(quality: float) -> int:
    """δ in 256ths, cut to the nine significant bits that a header holds."""
    step = int(_COARSEST_STEP * 2 ** (-_OCTAVES * quality / 100))
    spare = step.bit_length() - 9
    return step >> spare << spare


def quality_of(data: bytes) -> float:
    """The quality that a bitstream was encoded at."""
    return min(max(100 * math.log2(_COARSEST_STEP / unpack(data)[0].step) / _OCTAVES, 0.0), 100.0)


def size_of(data: bytes) -> tuple[int, int]:
    """The height and width of a bitstream's picture."""
    return unpack(data)[0][:2]
