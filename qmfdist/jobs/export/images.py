"""The file that an export holds of each image."""

import io
from dataclasses import asdict
from typing import Any, NamedTuple

from PIL import Image

from qmfdist.jobs.naming import true_extension
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

# An extension, and how Pillow writes it.
FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "png": ("png", {"format": "PNG", "compress_level": 3}),
    "jpeg": ("jpg", {"format": "JPEG", "quality": 95, "subsampling": 0}),
}
_STANDARD = {"jpeg": "jpg", "jpeg-plain": "jpg", "webp": "webp", "avif": "avif", "jpeg2000": "jp2"}


class Row(NamedTuple):
    position: int
    sample: Sample
    extension: str
    image: bytes

    @property
    def placement(self) -> dict[str, Any] | None:
        return asdict(self.sample.placement) if self.sample.placement else None


class ImageFiles:
    """With no `image_format`, bitstreams in a standard format are copied, and all others become PNG."""

    def __init__(self, dataset: Dataset, image_format: str | None) -> None:
        self._dataset, self._format = dataset, image_format
        standard = None if image_format else _STANDARD.get(dataset.record.settings.codec)
        self.copies = standard is not None
        self.extension, self._saving = (standard, {}) if standard else FORMATS[image_format or "png"]

    def __call__(self, numbered: tuple[int, Sample]) -> Row:
        position, sample = numbered
        if sample.exact and self._format != "png":  # PNG, if asked for, loses nothing of its pixels
            return Row(position, sample, true_extension(sample.encoded, sample.name), sample.encoded)
        if self.copies:
            return Row(position, sample, self.extension, sample.encoded)
        file = io.BytesIO()
        Image.fromarray(self._dataset.decode(sample.encoded)).save(file, **self._saving)
        return Row(position, sample, self.extension, file.getvalue())
