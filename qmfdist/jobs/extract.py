"""Decodes a store into a folder of PNG files."""

import io
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from PIL import Image

from qmfdist.cluster.machine import usable_cores
from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.storage.ahead import ahead
from qmfdist.storage.filesystem import Location
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

_LONGEST = 200
"""Bytes in one part of a path: with a suffix, this is within every common file system's limit."""


def extract(
    dataset: Dataset,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    restore: Callable[[Pixels, bytes], Pixels] | None = None,
) -> Iterator[Path]:
    """Write each sample, and yield its path. A file with other content is replaced only if asked."""
    if not (target := Location.parse(folder)).is_local:
        raise UsageError(f"extract writes to a local folder, not to {target}")
    root = Path(target.url).resolve()
    if root.is_file():
        raise UsageError(f"{root} is a file; name a folder for the images")
    root.mkdir(parents=True, exist_ok=True)

    def save(numbered: tuple[int, Sample]) -> Path:
        index, sample = numbered
        png = io.BytesIO()
        pixels = dataset.decode(sample.encoded)
        Image.fromarray(restore(pixels, sample.encoded) if restore else pixels).save(
            png, "PNG", compress_level=1
        )
        path = root / file_name(sample.name, index, dataset.__contains__)
        _write(root, path, png.getvalue(), overwrite)
        return path

    return ahead(save, enumerate(dataset), threads=usable_cores())


def file_name(name: str, index: int, taken: Callable[[str], bool]) -> str:
    """A relative path that no other sample gets: `a.png` keeps its name, and `a.jpg` becomes `a.jpg.png`.

    A name that is unsafe, or whose path is another sample's name, also gets `~index`.
    """
    parts = (part.replace("\0", "_") for part in name.split("/") if part not in ("", "."))
    safe = "/".join("__" if part == ".." else _shorten(part) for part in parts)
    plain = name if name.endswith(".png") else f"{name}.png"
    if safe == name != "" and not re.search(r"~\d+\.png$", plain) and (plain == name or not taken(plain)):
        return plain
    return f"{safe}~{index}.png"


def _shorten(part: str) -> str:
    return os.fsdecode(os.fsencode(part)[:_LONGEST])


def _write(root: Path, path: Path, data: bytes, overwrite: bool) -> None:
    if not path.resolve().is_relative_to(root):
        raise QmfdistError(f"{path} leads out of {root} through a symbolic link")
    path.parent.mkdir(parents=True, exist_ok=True)
    if os.path.lexists(path):
        if path.is_file() and path.read_bytes() == data:
            return
        if not overwrite:
            raise QmfdistError(f"{path} exists with other content; name another folder, or pass --overwrite")
        path.unlink()  # not truncated, since it may be a link to another file
    with path.open("xb") as file:
        file.write(data)
