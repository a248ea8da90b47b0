"""An export: the samples of each split, then the attachments, then a record that marks it as whole."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qmfdist.codecs.registry import proper_name
from qmfdist.cores import usable_cores
from qmfdist.errors import QmfdistError, UsageError
from qmfdist.jobs.export.images import FORMATS, ImageFiles, Row
from qmfdist.jobs.export.layout import Layout
from qmfdist.jobs.export.tars import TAR, Tars
from qmfdist.jobs.naming import counted, own_path
from qmfdist.storage.ahead import ahead
from qmfdist.store.files import Files
from qmfdist.store.reader import Dataset
from qmfdist.store.record import digest
from qmfdist.store.sample import Sample
from qmfdist.store.shard import encode_name

TARGETS = ("webdataset", "parquet")
_RECORD = "export.json"


@dataclass(frozen=True)
class Exported:
    images: int
    shards: int
    bytes: int
    extension: str
    """Of the images. Several are joined by `;`, as WebDataset's `to_tuple` takes them."""
    url: str
    """What `webdataset.WebDataset` or `datasets.load_dataset` takes."""
    to: str
    splits: dict[str, dict[str, Any]]
    """Each split's `name` in the export, its `images` and its `url`."""
    fields: dict[str, list[str]]
    """Each field's members or column."""
    attachments: int
    notes: list[str]


def export(
    dataset: Dataset,
    destination: str | os.PathLike[str],
    *,
    to: str | None = None,
    image_format: str | None = None,
    shard_size: int = 1000,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Exported:
    """`image_format` may name the target in place of `to`."""
    image_format = image_format and proper_name(image_format)
    if image_format in TARGETS:
        if to not in (None, image_format):
            raise UsageError(f"--format {image_format} conflicts with --to {to}")
        to, image_format = image_format, None
    if (to := to or TARGETS[0]) not in TARGETS:
        raise UsageError(f"--to must be one of {', '.join(TARGETS)}, not {to!r}")
    if image_format not in (None, *FORMATS):
        raise UsageError(f"--format must be one of {', '.join([*FORMATS, *TARGETS])}, not {image_format!r}")
    if shard_size < 1:
        raise UsageError(f"--shard-size must be 1 or more, not {shard_size}")
    files = Files(destination, storage_options)
    if f"{files.root.url}/".startswith(f"{dataset.files.root.url}/"):
        raise UsageError(f"{files} is inside the store; export to another folder")
    if files.local and os.path.isfile(files.root.url):
        raise UsageError(f"{files} is a file; name a folder for the export")

    image_files, counts = ImageFiles(dataset, image_format), _counts(dataset)
    layout: Layout = Tars(dataset, counts, shard_size)
    if to == "parquet":
        from qmfdist.jobs.export.parquet import Parquet

        layout = Parquet(dataset, counts, shard_size, image_files.copies)
    attachments = {_attachment_key(name): name for name in dataset.attachments}
    extensions: dict[str, None] = {}

    def rows(split: str | None) -> Iterator[Row]:
        for row in ahead(image_files, _numbered(dataset, split), threads=usable_cores()):
            extensions[row.extension] = None
            yield row

    with files.locked():
        _clear(files, lambda key: key == _RECORD or key in attachments or layout.owns(key), overwrite)
        written: list[str] = []
        patterns: dict[str | None, str] = {}
        images = size = 0
        for split in counts:
            before = len(written)
            for key, data, count in layout.files(split, rows(split)):
                _write(files, key, data)
                written.append(key)
                images, size = images + count, size + len(data)
                progress(images)
            patterns[split] = f"{files}/{layout.pattern(split, len(written) - before)}"
        for key, name in attachments.items():
            _write(files, key, dataset.attachments[name])

        extension = ";".join(sorted(extensions)) or image_files.extension
        splits = {s: {"name": layout.splits[s], "images": n} for s, n in counts.items() if s is not None}
        record: dict[str, Any] = {"images": images, "shards": len(written), "extension": extension}
        record["classes"] = dataset.record.classes
        if splits or layout.fields or attachments or to != TARGETS[0]:
            record |= {"to": to, "splits": splits, "fields": layout.fields, "files": [*written, *attachments]}
        files.write(_RECORD, json.dumps(record, indent=1).encode())

    return Exported(
        images,
        len(written),
        size,
        extension,
        str(files) if to == "parquet" else "::".join(patterns.values()),
        to,
        {split: facts | {"url": patterns[split]} for split, facts in splits.items()},
        dict(layout.fields),
        len(attachments),
        [*layout.notes, *_notes(layout, attachments, list(extensions) if to == TARGETS[0] else [])],
    )


def _counts(dataset: Dataset) -> dict[str | None, int]:
    """The samples of each split, and under None those that have none."""
    if dataset.split is not None:
        return {dataset.split: len(dataset)}
    counts: dict[str | None, int] = dict(dataset.splits.items())
    rest = len(dataset) - sum(counts.values())
    return counts | ({None: rest} if rest or not counts else {})


def _numbered(dataset: Dataset, split: str | None) -> Iterator[tuple[int, Sample]]:
    """One split's samples, numbered from 0."""
    return enumerate(sample for sample in dataset.of_split(split) if sample.split == split)


def _attachment_key(name: str) -> str:
    path = own_path(name)
    return f"attachments/{path}" + ("" if path == name else f"~{digest(encode_name(name))[:8]}")


def _notes(layout: Layout, attachments: Mapping[str, str], extensions: list[str]) -> Iterator[str]:
    for split, name in layout.splits.items():
        if split not in (None, name):
            yield f"The split {split} is called {name}, since it cannot have its own name."
    if renamed := [key for key, name in attachments.items() if key != f"attachments/{name}"]:
        yield f"{counted(renamed, 'attachment')} got a safe name."
    if len(extensions) > 1:
        yield (
            f'Untouched images keep their format, so ask a loader for "{";".join(sorted(extensions))}". '
            "--format png gives one format."
        )


def _clear(files: Files, is_ours: Callable[[str], bool], overwrite: bool) -> None:
    """Remove an earlier export: what its record names, and what would pass for the new one's."""
    try:
        listed = set(json.loads(files.read(_RECORD) or b"{}").get("files", ()))
    except (ValueError, AttributeError, TypeError):
        listed = set()
    if earlier := sorted(
        key for key, _ in files.sizes() if key in listed or is_ours(key) or TAR.fullmatch(key)
    ):
        if not overwrite:
            raise QmfdistError(
                f"{files} holds {earlier[0]} already; name another folder, or pass --overwrite"
            )
        files.remove(earlier)


def _write(files: Files, key: str, data: bytes) -> None:
    if files.local and not Path(files.root.url, key).parent.resolve().is_relative_to(
        Path(files.root.url).resolve()
    ):
        raise QmfdistError(f"{files}/{key} leads out of {files} through a symbolic link")
    files.write(key, data)
