"""One task of an audit, on a worker: a few samples and their originals through the models."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.error import psnr
from qmfdist.codecs.ssim import ssim
from qmfdist.models.classifier import ClassifierSpec, Predictions, load_classifiers
from qmfdist.models.restoration import Restorer
from qmfdist.retention.cache import Known, run_unknown
from qmfdist.sources import BadImage, Geometry, Item, Source
from qmfdist.sources.pixels.loading import load_image
from qmfdist.store.reader import Dataset

PICTURE_SIDE = 288

Interest: TypeAlias = tuple[int, float]


class Row(NamedTuple):
    """All that is kept of one sample. What needs a label, an original or a classifier is None without one."""

    position: int
    name: str
    label: int | None
    bytes: int
    pixels: int
    psnr: float | None = None
    ssim: float | None = None
    target: int | None = None
    """The label as the model numbers it."""
    predicted_decoded: int | None = None
    confidence_decoded: float | None = None
    top5_decoded: bool | None = None
    predicted_original: int | None = None
    confidence_original: float | None = None
    top5_original: bool | None = None
    kl_divergence: float | None = None
    embedding_similarity: float | None = None

    @property
    def flipped(self) -> bool:
        return self.predicted_original not in (None, self.predicted_decoded)

    @property
    def interest(self) -> Interest:
        """Ranks the images to show: right answers lost, then other flips, then the rest.

        Each group goes by KL, or for a backbone by how far the embedding moved.
        """
        lost = self.flipped and self.predicted_original == self.target
        moved = 0.0 if self.embedding_similarity is None else 1 - self.embedding_similarity
        return self.flipped + lost, moved if self.kl_divergence is None else self.kl_divergence


class Batch(NamedTuple):
    samples: Sequence[tuple[int, Item | None]]
    """Each sample's position in the store, with its original."""
    floors: Sequence[Interest]
    """For each model: the report already has enough pictures of more interest than this."""
    known: Sequence[Sequence[Known | None]]
    """For each model and sample: what the cache has of the original."""


class Scored(NamedTuple):
    row: Row
    pictures: tuple[Pixels, Pixels] | None = None
    """The original and the decoded image, made small."""
    original: Known | None = None
    embedding: NDArray[np.float32] | None = None
    """The decoded image's."""


class _Pair(NamedTuple):
    row: Row
    decoded: list[Any]
    originals: list[Any]
    """These two hold each model's input. There are no originals where the file is gone."""
    pictures: tuple[Pixels, Pixels] | None = None


@dataclass(frozen=True)
class Scorer:
    dataset: Dataset
    source: Source | None
    classifiers: Sequence[ClassifierSpec]
    restorer: Restorer | None
    targets: Sequence[dict[int, int]]

    def __call__(self, batch: Batch) -> list[list[Scored]]:
        """For each model, each sample's result."""
        files = zip(batch.samples, self._files(batch), strict=True)
        pairs = [self._pair(position, file) for (position, _), file in files]
        return [self._score(model, pairs, batch) for model in range(len(self.classifiers))]

    def _pair(self, position: int, file: bytes | None) -> _Pair:
        """Nothing of the images' full size outlives this call."""
        classifiers, sample = load_classifiers(self.classifiers), self.dataset[position]
        original = None if file is None else self._original(file, sample.exact)
        decoded = self.dataset.decode(sample.encoded)
        if self.restorer and not sample.exact:
            decoded = self.restorer(decoded, sample.encoded, self.dataset.record.quality)
        row = Row(position, sample.name, sample.label, len(sample.encoded), decoded.size // 3)
        inputs = [each.prepare(decoded) for each in classifiers]
        if original is None or original.shape != decoded.shape:
            return _Pair(row, inputs, [])
        row = row._replace(psnr=psnr(original, decoded), ssim=ssim(original, decoded))
        pictures = _small(original), _small(decoded)
        return _Pair(row, inputs, [each.prepare(original) for each in classifiers], pictures)

    def _score(self, model: int, pairs: Sequence[_Pair], batch: Batch) -> list[Scored]:
        classifier = load_classifiers(self.classifiers)[model]
        after = classifier.run([pair.decoded[model] for pair in pairs])
        slots = [slot for slot, pair in enumerate(pairs) if pair.originals]
        inputs = [pairs[slot].originals[model] for slot in slots]
        outputs = run_unknown(classifier, inputs, [batch.known[model][slot] for slot in slots])
        before, scored = dict(zip(slots, outputs, strict=True)), []
        for slot, pair in enumerate(pairs):
            target = None if pair.row.label is None else self.targets[model].get(pair.row.label)
            row = pair.row._replace(target=target, **_answer(after[slot], target, "decoded"))
            if known := before.get(slot):
                row = _with_original(row, known.output, after[slot])
            pictures = pair.pictures if row.interest >= batch.floors[model] else None
            scored.append(Scored(row, pictures, known, after.embeddings[slot]))
        return scored

    def _files(self, batch: Batch) -> Iterator[bytes | None]:
        """Each sample's source file; None where it is gone or unreadable."""
        items = [item for _, item in batch.samples if item is not None]
        files = self.source.read(items) if self.source else iter(())
        for _, item in batch.samples:
            file = None if item is None else next(files)
            yield None if isinstance(file, BadImage) else file

    def _original(self, file: bytes, exact: bool) -> Pixels | None:
        """In the store's geometry, which does not scale or cut an untouched file."""
        geometry = Geometry.from_json(self.dataset.record.geometry)
        try:
            return load_image(file, geometry.unscaled() if exact else geometry)
        except BadImage:
            return None


def _answer(one: Predictions, target: int | None, side: str) -> dict[str, Any]:
    if not one.classes:
        return {}
    return {
        f"predicted_{side}": one.top1.item(),
        f"confidence_{side}": one.confidence.item(),
        f"top5_{side}": None if target is None else target in one.top5[0],
    }


def _with_original(row: Row, before: Predictions, after: Predictions) -> Row:
    return row._replace(
        kl_divergence=after.divergence(before).item() if after.classes else None,
        embedding_similarity=after.similarity(before).item(),
        **_answer(before, row.target, "original"),
    )


def _small(pixels: Pixels) -> Pixels:
    image = Image.fromarray(pixels)
    image.thumbnail((PICTURE_SIDE, PICTURE_SIDE), reducing_gap=1.5)
    return np.asarray(image)
