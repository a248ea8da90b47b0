"""TIFF through tifffile, which reads the sample types that Pillow does not, and turns nothing."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.sources.item import BadImage
from qmfdist.sources.pixels.opening import NeedsExtra, check_size
from qmfdist.sources.pixels.placement import TURNS, Size

WHITE_IS_ZERO, GREY, RGB, PALETTE = range(4)
_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION, _PROFILE, _NO_DATA = 274, 34675, 42113
_PREMULTIPLIED, _ALPHA = 1, 2
_JPEG_COMPRESSIONS = {6, 7, 33003, 33005, 34712, 34892}
_PAGES_LOOKED_AT = 32


class Header(NamedTuple):
    """Of the first page."""

    size: Size
    bands: int
    planar: bool
    """Whether each band is stored apart."""
    bits: int
    kind: str
    """numpy's letter for the samples' type."""
    photometric: int
    orientation: int
    has_alpha: bool
    """Whether the band after the colours is alpha."""
    premultiplied: bool
    lossless: bool
    profile: bytes | None
    no_data: float | None
    more_pages: bool
    """Other than previews, overviews and masks of the first."""

    @property
    def is_deep(self) -> bool:
        return (self.bits > 8 or self.kind == "i") and self.photometric != PALETTE


def header(data: bytes) -> Header | None:
    """None if it is no TIFF, or none that tifffile understands."""
    if not data.startswith(_MAGIC):
        return None
    try:
        with _opened(data) as tiff:
            return _header(tiff)
    except Exception:
        return None


def values(data: bytes, limit: int) -> NDArray[Any]:
    """The first page as it is stored, H×W or H×W×C."""
    with _opened(data) as tiff:
        page = tiff.pages.first
        check_size((page.imagewidth, page.imagelength), limit)
        if page.nbytes > 16 * limit:
            raise Image.DecompressionBombError
        if page.dtype is None or page.dtype.kind not in "buif":
            raise BadImage("it is a TIFF of complex or mixed samples, which make no picture")
        if 0 in page.shaped or max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > len(
            data
        ):
            raise BadImage("it is truncated or damaged: the TIFF ends before its pixels do")
        try:
            planes = page.asarray(squeeze=False, maxworkers=1)
        except Exception as error:
            if "imagecodecs" in str(error):
                kind = f"a TIFF of {page.dtype} with {page.compression.name} compression"
                raise NeedsExtra.to_read(kind) from None
            raise
    separate, _depth, height, width, together = planes.shape
    bands: NDArray[Any] = np.moveaxis(planes[:, 0], 0, -1).reshape(height, width, separate * together)
    return bands[..., 0] if bands.shape[2] == 1 else bands


def written(array: NDArray[Any], like: bytes = b"") -> bytes:
    """A lossless TIFF, with the palette and the meaning of the bands of the TIFF `like`."""
    import tifffile

    bands = array.shape[2] if array.ndim == 3 else 1
    options: dict[str, Any] = {"photometric": RGB if bands in (3, 4) else GREY}
    if like.startswith(_MAGIC):
        with _opened(like) as tiff:
            page = tiff.pages.first
            if page.photometric <= PALETTE:
                options = {"photometric": page.photometric, "extrasamples": page.extrasamples or None}
            if page.photometric == PALETTE:
                colours = np.zeros((3, 256**array.itemsize), np.uint16)
                colours[:, : page.colormap.shape[1]] = page.colormap
                options["colormap"] = colours
            if no_data := page.tags.valueof(_NO_DATA):
                options["extratags"] = [(_NO_DATA, "s", 0, no_data, True)]
    if bands > 1:
        options["planarconfig"] = "contig"
    file = io.BytesIO()
    tifffile.imwrite(file, array, compression="zlib", metadata=None, software=False, maxworkers=1, **options)
    return file.getvalue()


@contextmanager
def _opened(data: bytes) -> Iterator[Any]:
    import tifffile

    def silence(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")  # it logs each odd tag
    logger.addFilter(silence)
    try:
        with tifffile.TiffFile(io.BytesIO(data)) as tiff:
            yield tiff
    finally:
        logger.removeFilter(silence)


def _header(tiff: Any) -> Header:
    page = tiff.pages.first
    extra = page.extrasamples[0] if page.extrasamples else None
    orientation = page.tags.valueof(_ORIENTATION)
    no_data, more_pages = None, False
    with suppress(TypeError, ValueError):
        no_data = float(page.tags.valueof(_NO_DATA))
    with suppress(Exception):  # a later page is damaged
        later = islice(tiff.pages, 1, _PAGES_LOOKED_AT)
        more_pages = any(not (each.keyframe.is_reduced or each.keyframe.is_mask) for each in later)
    return Header(
        size=(int(page.imagewidth), int(page.imagelength)),
        bands=int(page.samplesperpixel),
        planar=page.planarconfig == 2 and page.samplesperpixel > 1,
        bits=int(np.max(page.bitspersample)),
        kind=page.dtype.kind if page.dtype else "V",
        photometric=int(page.photometric),
        orientation=int(orientation) if orientation in TURNS else 1,
        has_alpha=extra in (_PREMULTIPLIED, _ALPHA),
        premultiplied=extra == _PREMULTIPLIED,
        lossless=page.compression not in _JPEG_COMPRESSIONS,
        profile=page.tags.valueof(_PROFILE),
        no_data=no_data,
        more_pages=more_pages or page.imagedepth > 1,
    )
