"""One quality tried on one set of images, on the workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from qmfdist.cluster.client import Cluster
from qmfdist.codecs import decode
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.errors import QmfdistError
from qmfdist.jobs.images import Images
from qmfdist.models.classifier import ClassifierSpec, load_classifier
from qmfdist.models.restoration import Restorer
from qmfdist.retention.intervals import Change, Proportion
from qmfdist.sources import BadImage, Geometry, Item, Source

IMAGE_SECONDS = 60


class Answer(NamedTuple):
    item: Item
    predicted: int
    bytes: int
    pixels: int


@dataclass(frozen=True)
class Predictor:
    """The classifier's answers for images through the codec, or for the originals where `quality` is None."""

    source: Source
    geometry: Geometry
    codec: Codec
    classifier: ClassifierSpec
    restorer: Restorer | None
    quality: float | None = None

    def __call__(self, items: Sequence[Item]) -> list[Answer]:
        classifier = load_classifier(self.classifier)
        inputs, facts = [], []
        images = Images(self.source, self.geometry, IMAGE_SECONDS)
        through = partial(_through, self.codec, self.quality)
        for item, (_, result) in zip(items, images.apply(through, items), strict=True):
            if isinstance(result, BadImage):  # a job would skip it too
                continue
            pixels, data = result
            if self.restorer and data:
                pixels = self.restorer(pixels, data, self.quality)
            inputs.append(classifier.prepare(pixels))
            facts.append((item, len(data), pixels.size // 3))
        predicted = classifier.run(inputs).top1.tolist() if inputs else []
        return [Answer(item, top, *sizes) for (item, *sizes), top in zip(facts, predicted, strict=True)]


def _through(codec: Codec, quality: float | None, pixels: Pixels, _name: str) -> tuple[Pixels, bytes]:
    if quality is None:
        return pixels, b""
    data = codec.encode(pixels, quality)
    return decode(data), data


@dataclass(frozen=True)
class Outcome:
    quality: float
    change: Change
    images: int
    bytes: int
    pixels: int


@dataclass
class Fold:
    """A set of images. Their originals go through the classifier once, however many qualities are tried."""

    items: Sequence[Item]
    purpose: str
    predictor: Predictor
    cluster: Cluster
    task_size: int
    progress: Callable[[str, int, int], None]

    @cached_property
    def originals(self) -> list[Answer]:
        return self._predict(self.items, None)

    def labelled(self, targets: dict[int, int]) -> list[tuple[Answer, int]]:
        """The originals that have a label of the model's, each with it."""
        return [
            (answer, targets[answer.item.label]) for answer in self.originals if answer.item.label in targets
        ]

    def attempt(self, quality: float, targets: dict[int, int]) -> Outcome:
        """The change in top-1 accuracy; with no `targets`, the share of changed predictions."""
        answers = self._predict([answer.item for answer in self.originals], quality)
        now = {answer.item.name: answer.predicted for answer in answers}
        # With no labels, the original's prediction stands for the truth.
        truths = (
            self.labelled(targets) if targets else [(answer, answer.predicted) for answer in self.originals]
        )
        right = [
            (was.predicted == truth, now[was.item.name] == truth)
            for was, truth in truths
            if was.item.name in now
        ]
        if not right:
            raise QmfdistError(f"none of the {len(self.items):,} images for {self.purpose} could be scored")
        lost, gained = right.count((True, False)), right.count((False, True))
        change = (Change if targets else Proportion)(len(right), lost, gained)
        sizes = sum(answer.bytes for answer in answers), sum(answer.pixels for answer in answers)
        return Outcome(quality, change, len(answers), *sizes)

    def _predict(self, items: Sequence[Item], quality: float | None) -> list[Answer]:
        stage = f"{self.purpose}, " + ("originals" if quality is None else f"quality {quality:g}")
        starts = range(0, len(items), self.task_size)
        tasks = (items[start : start + self.task_size] for start in starts)
        answers: list[Answer] = []
        self.progress(stage, 0, len(items))
        results = self.cluster.map(replace(self.predictor, quality=quality), tasks)
        for start, result in zip(starts, results, strict=True):
            answers += result
            self.progress(stage, min(start + self.task_size, len(items)), len(items))
        if items and not answers and quality is None:
            raise QmfdistError(f"none of the {len(items):,} images for {self.purpose} could be read")
        return answers
