"""Builds a `qmf` model from a source of photos, and writes it to a file."""

from collections.abc import Callable
from pathlib import Path

from qmfdist.codecs.qmf import training
from qmfdist.jobs.selection import Selection
from qmfdist.sources import BadImage, Geometry, Source
from qmfdist.storage.outputs import check_writable, write_bytes


def train_model_file(
    source: Source, file: Path, limit: int, progress: Callable[[str], None]
) -> dict[str, int | str]:
    check_writable(file)
    selection = Selection.draw(source, Geometry(), limit)
    views, skipped = [], {}
    for item, photo in zip(selection.items, source.images(selection.items, selection.geometry), strict=True):
        if isinstance(photo, BadImage):
            skipped[item.name] = str(photo)
        else:
            views += training.views_of(photo)
    selection.require_some(skipped)
    model = training.train(views, lambda done: progress(f"round {done + 1} of {training.ROUNDS}"))
    data = model.to_bytes()
    write_bytes(file, data)
    images = len(selection.items) - len(skipped)
    return {"images": images, "skipped": len(skipped), "bytes": len(data), "name": model.name.hex()}
