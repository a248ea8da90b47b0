"""Files that hold every pixel, but that Pillow refuses."""

import random
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from PIL import Image

from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels.opening import open_image

PNG = b"\x89PNG\r\n\x1a\n"
_JPEG, _JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"eXIf", b"acTL", b"fcTL", b"fdAT"}
_SHOWN_METADATA = {"icc_profile", "XML:com.adobe.xmp", "Raw profile type exif"}
_MOST_METADATA = 16 << 20
_JPEG_BLOCK = 1 << 20
"""Bytes that libjpeg gets at a time. It is slower near the end of each block."""

_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_FRAME_MARKERS = {0xC0, 0xC1, 0xC2}
_PROGRESSIVE, _SCAN = 0xC2, 0xDA


class Decoded(NamedTuple):
    image: Image.Image
    data: bytes
    """The file, or its mended form."""
    mended: bool


def decode(data: bytes, limit: int, prepare: Callable[[Image.Image], None] = lambda _: None) -> Decoded:
    """The first frame, loaded. `prepare` gets each opened image before its pixels are read."""

    def attempt(file: bytes) -> Image.Image:
        image = open_image(file, limit)
        prepare(image)
        if image.format == "JPEG":
            vars(image)["decodermaxblock"] = _JPEG_BLOCK
        image.load()
        return image

    try:
        return Decoded(attempt(data), data, mended=False)
    except (BadImage, MemoryError, Image.DecompressionBombError):
        raise
    except Exception:
        if data.startswith(PNG):
            bare = without_metadata(data)
            image = attempt(bare)
            image.info.update(_png_metadata(data))
            return Decoded(image, bare, mended=True)
        if data.startswith(_JPEG) and (ended := _with_end_marker(data, attempt)):
            return ended
        raise


def without_metadata(png: bytes) -> bytes:
    """Pillow refuses a PNG whose text or profile is over 1 MB, or whose metadata has a wrong checksum."""
    return PNG + b"".join(chunk for kind, chunk in _chunks(png) if kind in _PIXEL_CHUNKS)


def _chunks(png: bytes) -> Iterator[tuple[bytes, memoryview]]:
    start = len(PNG)
    while start < len(png):
        kind = png[start + 4 : start + 8]
        end = start + 12 + int.from_bytes(png[start : start + 4])
        yield kind, memoryview(png)[start:end]
        start = len(png) if kind == b"IEND" else end


def _png_metadata(png: bytes) -> dict[Any, Any]:
    """The metadata that changes how the image is shown, under Pillow's names."""
    found: dict[Any, Any] = {}
    for kind, chunk in _chunks(png):
        if kind not in (b"iCCP", b"iTXt", b"zTXt", b"tEXt"):
            continue
        keyword, _, body = bytes(chunk[8:-4]).partition(b"\0")
        name = "icc_profile" if kind == b"iCCP" else keyword.decode("latin-1")
        if name in _SHOWN_METADATA and name not in found:
            with suppress(zlib.error, IndexError):
                content = _content(kind, body)
                found[name] = content if kind == b"iCCP" else content.decode("latin-1")
    return found


def _content(kind: bytes, body: bytes) -> bytes:
    if kind == b"iTXt":
        text = body[2:].split(b"\0", 2)[2]  # after a language and a title
        return _inflate(text) if body[0] else text
    return body if kind == b"tEXt" else _inflate(body[1:])


def _inflate(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _MOST_METADATA)


def _with_end_marker(jpeg: bytes, attempt: Callable[[bytes], Image.Image]) -> Decoded | None:
    """None unless only the marker was missing.

    Given an end marker, libjpeg fills in whatever is cut off. So the file is also decoded with noise before
    the marker: if its last scan is whole, the noise is never read and changes no pixel.
    """
    jpeg = jpeg.removesuffix(b"\xff")
    if not _has_every_scan(jpeg):
        return None
    image = attempt(jpeg + _JPEG_END)
    pixels = image.tobytes()
    for seed in range(3):
        if attempt(jpeg + _noise(seed) + _JPEG_END).tobytes() != pixels:
            return None
    return Decoded(image, jpeg + _JPEG_END, mended=True)


def _noise(seed: int) -> bytes:
    """With each restart marker, for a file that was cut where one was due."""
    noise = random.Random(seed).randbytes(256).replace(b"\xff", b"")
    return noise + b"".join(bytes([0xFF, restart]) + noise for restart in range(0xD0, 0xD8))


def _has_every_scan(jpeg: bytes) -> bool:
    """Whether the scans that begin in the file give the last bit of each coefficient of each component."""
    missing: set[tuple[int, int]] | None = None
    progressive, position = False, 2
    while found := _MARKER.search(jpeg, position):
        marker, start = found[0][1], found.end()
        position = start + int.from_bytes(jpeg[start : start + 2])
        if position > len(jpeg):
            return False
        body = jpeg[start + 2 : position]
        if marker in _FRAME_MARKERS:
            progressive = marker == _PROGRESSIVE
            missing = {(component, index) for component in body[6::3] for index in range(64)}
        elif marker == _SCAN and missing and len(body) >= 6:
            first, last, bits = body[-3:] if progressive else (0, 63, 0)
            if bits & 15 == 0:
                missing -= {(each, index) for each in body[1:-3:2] for index in range(first, last + 1)}
    return missing is not None and not missing
