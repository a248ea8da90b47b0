"""A store written back as its source was: the same names and image formats, and all else byte for byte."""

import os
from collections.abc import Callable, Iterator

from qmfdist.cores import usable_cores
from qmfdist.jobs.extract.folder import Folder
from qmfdist.jobs.extract.formats import has_format, saved_as
from qmfdist.jobs.extract.images import Extracted, Restore, decoded
from qmfdist.jobs.extract.metadata import CLS_FILES, Metadata
from qmfdist.jobs.naming import counted, extension_of, format_named, format_of
from qmfdist.sources.item import LABEL_FILE
from qmfdist.storage.ahead import ahead
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Sample


def extract_as_source(
    dataset: Dataset,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    restore: Restore = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Extracted:
    target = Folder(folder, dataset, overwrite)
    metadata = Metadata(dataset, target)

    def with_image(sample: Sample) -> tuple[Sample, bytes]:
        is_ready = not restore and format_of(sample.encoded) == format_named(sample.name)
        if sample.exact or is_ready:
            return sample, sample.encoded
        return sample, saved_as(decoded(dataset, sample, restore), sample.name)

    for name, data in dataset.attachments.items():
        target.add(name, data)
    moved = 0
    unnamed: list[str] = []
    for index, (sample, image) in enumerate(ahead(with_image, dataset, threads=usable_cores())):
        name = sample.name
        if not has_format(name) and not sample.exact:
            unnamed.append(name)
        if not extension_of(name) and (extension := format_of(image)):  # as a row of Parquet may be called
            name = f"{name}.{extension}"
        path = target.add(name, image)
        for file, data in _side_files(dataset, index, sample):
            target.add(file, data)
        metadata.add(sample, path)
        moved += sample.placement is not None
        progress(index + 1)

    notes = [*metadata.write(), *_absent(dataset)]
    if target.renamed:
        notes.append(f"The name of {counted(target.renamed, 'file')} was unsafe, or another file's too.")
    if unnamed:
        notes.append(f"The name of {counted(unnamed, 'image')} tells no format, so the format is PNG.")
    if moved:
        notes.append(
            f"warning: {moved:,} of the images were turned, scaled or cut when they were compressed. Masks "
            "follow them, but coordinates and sizes in other files are those of the originals."
        )
    return Extracted(len(dataset), target.files, notes)


def _side_files(dataset: Dataset, index: int, sample: Sample) -> Iterator[tuple[str, bytes]]:
    for name in (*sample.fields, LABEL_FILE):
        if (value := sample.fields.stored(name)) and value.file:
            yield value.file, value.data
    plan = dataset.record.part_of(dataset.locate(index)[0]).plan
    if plan.get("labels") == CLS_FILES and sample.label is not None and not sample.fields.stored(LABEL_FILE):
        yield f"{sample.name.rpartition('.')[0]}.cls", b"%d" % sample.label


def _absent(dataset: Dataset) -> Iterator[str]:
    """What the source had, and the folder has not."""
    if skipped := [skip.name for skip in dataset.skipped()]:
        yield f"The store lacks {counted(skipped, 'skipped image')}."
    if left_out := [
        entry["name"] for part in dataset.record.parts for entry in part.plan.get("left_out", ())
    ]:
        yield f"The store lacks what `compress` left out, such as {left_out[0]}; `qmfdist info` lists it."
    if dataset.split is not None and dataset.attachments and len(dataset) < dataset.totals.images:
        yield f"All attachments were written, and they may name images outside the split {dataset.split}."
