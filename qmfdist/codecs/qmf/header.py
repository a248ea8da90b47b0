"""The first bytes of a bitstream, and the scale between quality and step."""

import math
from typing import NamedTuple

from qmfdist.codecs.qmf1 import header as version_1
from qmfdist.codecs.registry import QMF_MAGIC
from qmfdist.errors import DecodeError

VERSION = 2
MAX_SIDE = 1 << 16
MAX_LENGTH = 17
GREY, HALVED, FULL = range(3)
"""How chroma is stored."""
MAX_SHIFT = 31

_WIDE, _FITTED = 4, 8
_COARSEST_STEP, _OCTAVES = 150 * 256, 7.2
POINTS_AN_OCTAVE = 100 / _OCTAVES
"""The step halves with this much more quality."""


class Header(NamedTuple):
    height: int
    width: int
    chroma: int
    step: int
    """δ, in 256ths of a grey level."""
    tilt: int = 0
    """How fast the steps grow with frequency, from 0 to 127; see `steps.column_steps`."""
    chroma_step: int = 8
    graded: int = 0
    """1 if each block has a step of its own."""
    grain: int = 0
    smoothing: int = 0
    sharpening: int = 0
    """With the two before it, the strengths of `rows.finish_luma`."""
    shift: int = 0
    """The points of quality by which the encoder moved this image from what it was asked for."""
    turn: int = 0
    """The rotation of the colour axes; see `colour.matrix`."""
    model: bytes = b""
    """The four-byte name of a fitted model; empty for the built-in one."""

    def pack(self) -> bytes:
        wide = max(self.height, self.width) > 256
        flags = VERSION << 4 | _FITTED * bool(self.model) | _WIDE * wide | self.chroma
        exponent = self.step.bit_length() - 9
        fields = (self.step >> exponent) - 256 | exponent << 8 | self.tilt << 12 | self.chroma_step << 19
        fields |= self.graded << 23 | self.grain << 24 | self.smoothing << 28 | self.sharpening << 31
        fields |= self.shift + 32 << 34
        sizes = b"".join((side - 1).to_bytes(1 + wide, "little") for side in (self.height, self.width))
        turn = self.turn.to_bytes(2, "little") if self.chroma != GREY else b""
        return bytes([QMF_MAGIC, flags]) + sizes + fields.to_bytes(5, "little") + turn + self.model


def version_of(data: bytes) -> int:
    if len(data) < 2 or data[0] != QMF_MAGIC:
        raise DecodeError("this is not a qmf bitstream")
    version = data[1] >> 4
    if not 1 <= version <= VERSION:
        raise DecodeError(
            f"the qmf bitstream has format version {version}, and this release reads 1 to {VERSION}: "
            "it is damaged, or needs a later qmfdist"
        )
    return version


def unpack(data: bytes) -> tuple[Header, int]:
    """The header of a bitstream of version 2, and its length."""
    flags = data[1]
    chroma, side_bits = flags & 3, 16 if flags & _WIDE else 8
    model_at = 7 + side_bits // 4 + 2 * (chroma != GREY)
    length = model_at + 4 * bool(flags & _FITTED)
    if len(data) < length:
        raise DecodeError("the qmf bitstream is cut short in its header")
    sizes, side_mask = int.from_bytes(data[2:model_at], "little"), (1 << side_bits) - 1
    fields = sizes >> 2 * side_bits
    step = (256 + (fields & 255)) << (fields >> 8 & 15)
    if chroma > FULL or step >= 1 << 16:
        raise DecodeError("the qmf bitstream has a damaged header")
    header = Header(
        (sizes & side_mask) + 1,
        (sizes >> side_bits & side_mask) + 1,
        chroma,
        step,
        fields >> 12 & 127,
        fields >> 19 & 15,
        fields >> 23 & 1,
        fields >> 24 & 15,
        fields >> 28 & 7,
        fields >> 31 & 7,
        (fields >> 34 & 63) - 32,
        fields >> 40,
        data[model_at:length],
    )
    return header, length


def step_at(quality: float) -> int:
    """δ in 256ths, cut to the nine significant bits that a header holds. Qualities from −10 have one."""
    step = int(_COARSEST_STEP * 2 ** (-_OCTAVES * quality / 100))
    spare = step.bit_length() - 9
    return step >> spare << spare


def quality_of(data: bytes) -> float:
    """The quality that a bitstream of either version was encoded at, to half a point."""
    if version_of(data) == 1:
        return version_1.quality_of(data)
    header = unpack(data)[0]
    return min(max(POINTS_AN_OCTAVE * math.log2(_COARSEST_STEP / header.step) - header.shift, 0.0), 100.0)


def size_of(data: bytes) -> tuple[int, int]:
    """The height and width of the picture in a bitstream of either version."""
    return version_1.size_of(data) if version_of(data) == 1 else unpack(data)[0][:2]
