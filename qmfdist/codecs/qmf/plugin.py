"""Lets Pillow open and save `.qmf` files. `save` takes `quality` or `bpp`, `effort` and `goal`."""

from typing import IO, Any

from PIL import Image, ImageFile

from qmfdist.codecs import registry
from qmfdist.codecs.qmf import header
from qmfdist.errors import DecodeError


class _QmfFile(ImageFile.ImageFile):
    format = "QMF"
    format_description = "Quantization-aware matrix factorization"

    def _open(self) -> None:
        assert self.fp is not None
        try:
            height, width = header.size_of(self.fp.read(header.MAX_LENGTH))
        except DecodeError as error:
            raise SyntaxError(error) from None  # how a plugin tells Pillow that the file is not its own
        self._size, self._mode = (width, height), "RGB"
        self.tile = [ImageFile._Tile("qmf", (0, 0, width, height), 0)]


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        try:
            self.set_as_raw(registry.decode(self.fd.read()).tobytes())
        except DecodeError as error:
            raise OSError(str(error)) from error  # what Pillow's callers catch for a damaged file
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], _: str | bytes) -> None:
    from qmfdist.codecs.api import encode

    options = {
        key: value for key, value in image.encoderinfo.items() if key in ("quality", "bpp", "effort", "goal")
    }
    file.write(encode(image, "qmf", **options))


def register() -> None:
    Image.register_open("QMF", _QmfFile, lambda start: start[:1] == bytes([registry.QMF_MAGIC]))
    Image.register_decoder("qmf", _Decoder)
    Image.register_save("QMF", _save)
    Image.register_extension("QMF", ".qmf")
