"""An image file's first frame in 8 bits a band, with what had to be done to get it."""

from dataclasses import dataclass, field

from PIL import Image, UnidentifiedImageError

from qmfdist.sources.pixels import deep, tiffs
from qmfdist.sources.pixels.exact import first_plane, is_deep_colour, read_exact
from qmfdist.sources.pixels.geometry import PIXEL_LIMIT, Geometry
from qmfdist.sources.pixels.mending import decode
from qmfdist.sources.pixels.opening import open_image, orientation_of
from qmfdist.sources.pixels.placement import TURNS, Box, Size, turned_size

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_DRAFT_MARGIN = 4
"""A JPEG is decoded at no less than this many times its scaled size. With 3, some photos fall under 45 dB."""


@dataclass
class Frame:
    image: Image.Image
    """Upright. A large JPEG may be smaller than `source_size`."""
    source_size: Size
    orientation: int
    profile: object
    remarks: set[str] = field(default_factory=set)
    mended: bool = False
    file: Image.Image | None = None
    """The file as Pillow opened it, unless it is a TIFF."""
    reduction: int = 1
    """The source's pixels for each of the image's, along a side."""

    @property
    def extent(self) -> Box:
        """What the source covers of the image. A reduced JPEG's last row and column may reach past it."""
        _, mirror_x, mirror_y = TURNS[self.orientation]
        width, height = (side / self.reduction for side in turned_size(self.source_size, self.orientation))
        left, top = mirror_x * (self.image.width - width), mirror_y * (self.image.height - height)
        return left, top, left + width, top + height


def first_frame(data: bytes, geometry: Geometry) -> Frame:
    """Call it inside `reading`."""
    header = tiffs.header(data)
    return _tiff_frame(data, header, geometry) if header else _frame(data, geometry)


def _frame(data: bytes, geometry: Geometry) -> Frame:
    notes = _Notes(geometry)
    file, data, mended = decode(data, geometry.pixel_limit, notes.take)
    image, remarks = file, set[str]()
    if notes.colour_key is not None:
        file.info["transparency"] = notes.colour_key
    if deep.is_deep_grey(file):
        # A range is in the file's own units, which Pillow stretches in these formats.
        stretched = geometry.range and file.format in ("PPM", "JPEG2000")
        stored = deep.read_deep(data, geometry.pixel_limit) if stretched else None
        image, remarks = _scaled(stored or deep.from_grey(file), geometry)
    elif is_deep_colour(file, data):
        remarks = {"deep"}
        if _rescales_colour(geometry) and (values := deep.read_deep(data, geometry.pixel_limit)):
            image, remarks = _scaled(values, geometry)
    elif notes.gif_box:
        image = _on_clear_canvas(file, notes.gif_box)
    orientation = 1 if geometry.ignore_exif else orientation_of(file)
    size = notes.undrafted_size or file.size
    upright, profile = _upright(image, orientation), file.info.get("icc_profile")
    return Frame(upright, size, orientation, profile, remarks, mended, file, notes.reduction)


def _tiff_frame(data: bytes, header: tiffs.Header, geometry: Geometry) -> Frame:
    """A TIFF is always turned, as Pillow does it."""
    remarks = {"frames"} if header.more_pages else set()
    image = _pillow_tiff(data, header, geometry)
    if image is not None:
        orientation = header.orientation if header.orientation > 1 else orientation_of(image)
        image.load()
        size = turned_size(image.size, orientation)
        remarks |= {"deep"} if header.is_deep else set()
        return Frame(image, size, orientation, image.info.get("icc_profile"), remarks)
    values = _tiff_values(data, header, geometry)
    if header.is_deep:
        image, scaling = _scaled(values, geometry)
        remarks |= scaling
    else:
        image, _ = values.eight_bits((0, 2**header.bits - 1))
    return Frame(
        _upright(image, header.orientation), header.size, header.orientation, header.profile, remarks
    )


def _tiff_values(data: bytes, header: tiffs.Header, geometry: Geometry) -> deep.Deep:
    """Stores that record no range hold only the first of several grey planes, which is all Pillow reads."""
    grey_planes = header.planar and header.photometric <= tiffs.GREY and not header.has_alpha
    if grey_planes and geometry.range is None:
        return deep.from_tiff_bands(first_plane(data, header, geometry.pixel_limit), header)
    return deep.from_tiff_bands(read_exact(data, geometry.pixel_limit).values, header)


def _pillow_tiff(data: bytes, header: tiffs.Header, geometry: Geometry) -> Image.Image | None:
    """The TIFF as Pillow opens it, or None where its values must be read exactly."""
    scaled = deep.is_scaled_tiff(header)
    sixteen_bit_colour = header.photometric == tiffs.RGB and (header.kind, header.bits) == ("u", 16)
    if scaled and (not sixteen_bit_colour or _rescales_colour(geometry)):
        return None
    try:
        image = open_image(data, geometry.pixel_limit)
    except UnidentifiedImageError:
        return None
    raw_planes = header.planar and image.info.get("compression") == "raw"
    misread = raw_planes and (scaled or header.premultiplied or image.mode == "LA")
    return None if misread else image


def _rescales_colour(geometry: Geometry) -> bool:
    """Over its whole range, 16-bit colour keeps the high bytes that Pillow gives."""
    return geometry.range not in (None, deep.SIXTEEN_BITS)


def _scaled(values: deep.Deep, geometry: Geometry) -> tuple[Image.Image, set[str]]:
    image, clipped = values.eight_bits(geometry.range)
    return image, {"deep", "clipped"} if clipped else {"deep"}


def _upright(image: Image.Image, orientation: int) -> Image.Image:
    return image if orientation == 1 else image.transpose(_TURNS[orientation])


def _on_clear_canvas(gif: Image.Image, box: tuple[int, int, int, int]) -> Image.Image:
    """Pillow fills the canvas around a smaller frame with the palette's first colour."""
    image = gif.convert("RGBA")
    alpha = Image.new("L", image.size)
    alpha.paste(image.getchannel("A").crop(box), box)
    image.putalpha(alpha)
    return image


@dataclass
class _Notes:
    """What Pillow knows only until it has read the pixels."""

    geometry: Geometry
    colour_key: int | tuple[int, ...] | None = None
    gif_box: tuple[int, int, int, int] | None = None
    undrafted_size: Size | None = None
    reduction: int = 1

    def take(self, image: Image.Image) -> None:
        tiles = getattr(image, "tile", None)
        if image.format == "PNG" and tiles:
            self.colour_key = _colour_key(image.info.get("transparency"), tiles[0].args)
        elif image.format == "GIF" and tiles and tiles[0].extents != (0, 0, *image.size):
            self.gif_box = tiles[0].extents
        elif image.format in ("JPEG", "MPO") and self.geometry.scales:
            self._draft(image)

    def _draft(self, jpeg: Image.Image) -> None:
        """libjpeg decodes at down to an eighth of the size, but no lossless file, which has no tables."""
        scaler, size = self.geometry.scaler, jpeg.size
        if getattr(jpeg, "quantization", None) and (scaler > 1 or size[0] * size[1] > PIXEL_LIMIT):
            width, height = (side * _DRAFT_MARGIN for side in self.geometry.scaled_size(*size))
            if drafted := jpeg.draft(None, (width, height)):
                self.undrafted_size, self.reduction = size, round(size[0] / drafted[1][2])


def _colour_key(key: int | tuple[int, ...] | None, rawmode: str) -> int | tuple[int, ...] | None:
    """A PNG's transparent colour on the 8-bit scale. Pillow scales the pixels but not this colour."""
    if isinstance(key, tuple):
        return tuple(value >> 8 for value in key) if rawmode == "RGB;16B" else None
    top = {"L;2": 3, "L;4": 15}.get(rawmode)
    return key * 255 // top if top and key is not None and key <= top else None
