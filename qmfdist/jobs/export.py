"""Writes a store as WebDataset tars, in formats that need no qmfdist to read."""

import io
import json
import os
import re
import tarfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from PIL import Image

from qmfdist.cluster.machine import usable_cores
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.storage.ahead import ahead
from qmfdist.store.files import Files
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample

# An extension, and how Pillow writes it.
FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "png": ("png", {"format": "PNG", "compress_level": 3}),
    "jpeg": ("jpg", {"format": "JPEG", "quality": 95, "subsampling": 0}),
}
_STANDARD = {"jpeg": "jpg", "jpeg-plain": "jpg", "webp": "webp", "avif": "avif", "jpeg2000": "jp2"}
_OURS = re.compile(r"shard-\d{6,}\.tar|export\.json")
_LARGEST_TAR = 256 << 20


@dataclass(frozen=True)
class Exported:
    images: int
    shards: int
    bytes: int
    extension: str
    url: str
    """The brace pattern that `webdataset.WebDataset` takes."""


def export(
    dataset: Dataset,
    destination: str | os.PathLike[str],
    *,
    image_format: str | None = None,
    shard_size: int = 1000,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Exported:
    """With no `image_format`, bitstreams in a standard format are copied, and all others become PNG."""
    if image_format not in (None, *FORMATS):
        raise UsageError(f"--format must be one of {', '.join(FORMATS)}, not {image_format!r}")
    if shard_size < 1:
        raise UsageError(f"--shard-size must be 1 or more, not {shard_size}")
    copied = None if image_format else _STANDARD.get(dataset.record.settings.codec)
    extension, saving = (copied, {}) if copied else FORMATS[image_format or "png"]

    def members(numbered: tuple[int, Sample]) -> dict[str, bytes]:
        # The key is the index, since WebDataset would cut a name at its first dot.
        index, sample = numbered
        image = io.BytesIO(sample.encoded if copied else b"")
        if not copied:
            Image.fromarray(dataset.decode(sample.encoded)).save(image, **saving)
        parts = {extension: image.getvalue(), "json": json.dumps({"name": sample.name}).encode()}
        if dataset.classes or sample.label is not None:  # a loader's to_tuple() fails on a missing part
            parts["cls"] = b"%d" % (-1 if sample.label is None else sample.label)
        return {f"{index:010}.{suffix}": data for suffix, data in parts.items()}

    files = Files(destination, storage_options)
    if f"{files.root.url}/".startswith(f"{dataset.files.root.url}/"):
        raise UsageError(f"{files} is inside the store; export to another folder")
    if files.local and os.path.isfile(files.root.url):
        raise UsageError(f"{files} is a file; name a folder for the tars")
    with files.locked():
        if earlier := [key for key, _ in files.sizes() if _OURS.fullmatch(key)]:
            if not overwrite:
                raise QmfdistError(
                    f"{files} holds {earlier[0]} already; name another folder, or pass --overwrite"
                )
            files.remove(sorted(earlier))
        images = shards = size = 0
        for data, count in _tars(ahead(members, enumerate(dataset), threads=usable_cores()), shard_size):
            files.write(f"shard-{shards:06}.tar", data)
            images, shards, size = images + count, shards + 1, size + len(data)
            progress(images)
        # Written last, so that it marks a whole export.
        record = {"images": images, "shards": shards, "extension": extension, "classes": dataset.classes}
        files.write("export.json", json.dumps(record, indent=1).encode())
    return Exported(images, shards, size, extension, f"{files}/shard-{{000000..{shards - 1:06}}}.tar")


def _tars(samples: Iterator[dict[str, bytes]], most: int) -> Iterator[tuple[bytes, int]]:
    """Each tar, with its number of samples."""
    while True:
        file, count = io.BytesIO(), 0
        with tarfile.open(fileobj=file, mode="w", format=tarfile.USTAR_FORMAT) as archive:
            for sample in islice(samples, most):
                for name, data in sample.items():
                    member = tarfile.TarInfo(name)
                    member.size = len(data)
                    archive.addfile(member, io.BytesIO(data))
                count += 1
                if file.tell() >= _LARGEST_TAR:
                    break
        if not count:
            return
        yield file.getvalue(), count
