"""One task of an audit, on a worker: a few samples and their originals through the classifier."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from PIL import Image

from qmfdist.codecs.base import Pixels
from qmfdist.models.classifier import ClassifierSpec, Predictions, load_classifier
from qmfdist.models.restoration import Restorer
from qmfdist.retention.metrics import psnr, ssim
from qmfdist.sources import BadImage, Geometry, Item, Source
from qmfdist.sources.pixels.loading import load_image
from qmfdist.store.reader import Dataset

PICTURE_SIDE = 288

Interest: TypeAlias = tuple[int, float]


class Row(NamedTuple):
    """All that is kept of one sample. What needs a label or an original is None without one."""

    position: int
    name: str
    label: int | None
    target: int | None
    """The label as the model numbers it."""
    bytes: int
    pixels: int
    predicted_decoded: int
    confidence_decoded: float
    top5_decoded: bool | None
    predicted_original: int | None = None
    confidence_original: float | None = None
    top5_original: bool | None = None
    kl_divergence: float | None = None
    embedding_similarity: float | None = None
    psnr: float | None = None
    ssim: float | None = None

    @property
    def flipped(self) -> bool:
        return self.predicted_original not in (None, self.predicted_decoded)

    @property
    def interest(self) -> Interest:
        """Ranks the images to show: right answers lost, then other flips, then the rest; each by KL."""
        lost = self.flipped and self.predicted_original == self.target
        return self.flipped + lost, self.kl_divergence or 0.0


class Batch(NamedTuple):
    samples: Sequence[tuple[int, Item | None]]
    """Each sample's position in the store, with its original."""
    floor: Interest
    """The report already has enough pictures of more interest than this."""


class Scored(NamedTuple):
    row: Row
    pictures: tuple[Pixels, Pixels] | None
    """The original and the decoded image, made small."""


@dataclass(frozen=True)
class Scorer:
    dataset: Dataset
    source: Source | None
    classifier: ClassifierSpec
    restorer: Restorer | None
    targets: dict[int, int]

    def __call__(self, batch: Batch) -> list[Scored]:
        classifier = load_classifier(self.classifier)
        samples, inputs, original_inputs, compared = [], [], [], {}
        # Only one pair is held at its full size at a time.
        for (position, _), file in zip(batch.samples, self._files(batch), strict=True):
            sample = self.dataset[position]
            original = None if file is None else self._original(file, sample.exact)
            decoded = self.dataset.decode(sample.encoded)
            if self.restorer and not sample.exact:
                decoded = self.restorer(decoded, sample.encoded, self.dataset.record.quality)
            samples.append((position, sample, decoded.size // 3))
            inputs.append(classifier.prepare(decoded))
            if original is not None and original.shape == decoded.shape:
                original_inputs.append(classifier.prepare(original))
                pictures = _small(original), _small(decoded)
                compared[len(samples) - 1] = psnr(original, decoded), ssim(original, decoded), pictures

        after = classifier.run(inputs)
        scored = []
        for slot, (position, sample, pixels) in enumerate(samples):
            target = None if sample.label is None else self.targets.get(sample.label)
            facts = position, sample.name, sample.label, target, len(sample.encoded), pixels
            scored.append(Scored(Row(*facts, *_answer(after[slot], target)), None))
        if compared:
            before = classifier.run(original_inputs)
            for pair, (slot, (peak_ratio, structure, pictures)) in enumerate(compared.items()):
                row = _with_original(scored[slot].row, before[pair], after[slot], peak_ratio, structure)
                scored[slot] = Scored(row, pictures if row.interest >= batch.floor else None)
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


def _answer(one: Predictions, target: int | None) -> tuple[int, float, bool | None]:
    return one.top1.item(), one.confidence.item(), None if target is None else target in one.top5[0]


def _with_original(row: Row, before: Predictions, after: Predictions, psnr: float, ssim: float) -> Row:
    predicted, confidence, top5 = _answer(before, row.target)
    similarity = after.similarity(before)
    return row._replace(
        predicted_original=predicted,
        confidence_original=confidence,
        top5_original=top5,
        kl_divergence=after.divergence(before).item(),
        embedding_similarity=None if similarity is None else similarity.item(),
        psnr=psnr,
        ssim=ssim,
    )


def _small(pixels: Pixels) -> Pixels:
    image = Image.fromarray(pixels)
    image.thumbnail((PICTURE_SIDE, PICTURE_SIDE), reducing_gap=1.5)
    return np.asarray(image)
