"""A store's images alone, as PNG files."""

import io
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.cores import usable_cores
from qmfdist.jobs.extract.folder import Folder
from qmfdist.jobs.naming import format_named, safe_path, true_extension
from qmfdist.storage.ahead import ahead
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

Restore: TypeAlias = Callable[[Pixels, bytes], Pixels] | None


@dataclass(frozen=True)
class Extracted:
    images: int
    files: int
    """All that were written, the images among them."""
    notes: list[str]


def extract(
    dataset: Dataset,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    restore: Restore = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Extracted:
    """An untouched file is copied. A file with other content is replaced only if asked."""
    target = Folder(folder, dataset, overwrite)

    def save(numbered: tuple[int, Sample]) -> bool:
        index, sample = numbered
        extension, file = "png", io.BytesIO()
        if sample.exact:
            extension, file = true_extension(sample.encoded, sample.name), io.BytesIO(sample.encoded)
        else:
            decoded(dataset, sample, restore).save(file, "PNG", compress_level=1)
        target.write(file_name(sample.name, index, dataset.__contains__, extension), file.getvalue())
        return sample.exact

    copied = 0
    for done, exact in enumerate(ahead(save, enumerate(dataset), threads=usable_cores()), 1):
        copied += exact
        progress(done)
    notes = [f"{copied:,} of the images are the source's files, untouched and in their own format."] * bool(
        copied
    )
    if dataset.field_names or dataset.record.attachments:
        notes.append("The store's fields and attachments were not written; --as-source writes them.")
    return Extracted(len(dataset), len(dataset), notes)


def decoded(dataset: Dataset, sample: Sample, restore: Restore) -> Image.Image:
    pixels = dataset.decode(sample.encoded)
    return Image.fromarray(restore(pixels, sample.encoded) if restore else pixels)


def file_name(name: str, index: int, taken: Callable[[str], bool], extension: str = "png") -> str:
    """A relative path that no other sample gets: `a.png` keeps its name, and `a.jpg` becomes `a.jpg.png`.

    A name that is unsafe, or whose path is another sample's name, also gets `~index`.
    """
    fits = name.endswith(".png") if extension == "png" else format_named(name) == extension
    safe, plain = safe_path(name), name if fits else f"{name}.{extension}"
    if safe == name != "" and not re.search(r"~\d+\.\w+$", plain) and (plain == name or not taken(plain)):
        return plain
    return f"{safe}~{index}.{extension}"
