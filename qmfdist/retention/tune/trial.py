"""One setting tried on one set of images, on the workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qmfdist.cluster.client import Cluster
from qmfdist.codecs import decode
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.errors import QmfdistError
from qmfdist.jobs.images import Images
from qmfdist.models.classifier import ClassifierSpec, ModelInfo, load_classifiers
from qmfdist.models.restoration import Restorer
from qmfdist.retention.cache import Known, OutputCache, run_unknown
from qmfdist.retention.tune.search import Setting
from qmfdist.sources import BadImage, Geometry, Item, Source

IMAGE_SECONDS = 60

_Task: TypeAlias = Sequence[tuple[Item, Sequence[Known | None]]]
"""Images, each with what the cache has for each model."""


class _Seen(NamedTuple):
    item: Item
    bytes: int
    pixels: int
    outputs: Sequence[Known]


@dataclass(frozen=True)
class Predictor:
    """The models' outputs for images through the codec, or for the originals where `setting` is None."""

    source: Source
    geometry: Geometry
    codec: Codec
    classifiers: Sequence[ClassifierSpec]
    restorer: Restorer | None
    whole: bool
    """Whether no image is cropped. One that is scaled to a model's input size must then be cropped for it."""
    setting: Setting | None = None

    def __call__(self, task: _Task) -> tuple[list[_Seen], dict[str, str]]:
        """Also the cause for each image that a job would skip."""
        classifiers, items = load_classifiers(self.classifiers), [item for item, _ in task]
        size, quality = self.setting or (None, None)
        images = Images(
            self.source, replace(self.geometry, resize=size) if size else self.geometry, IMAGE_SECONDS
        )
        inputs, known, facts, skipped = [], [], [], {}
        results = images.apply(partial(_through, self.codec, quality), items)
        for (item, cached), (_, result) in zip(task, results, strict=True):
            if isinstance(result, BadImage):
                skipped[item.name] = str(result)
                continue
            pixels, data = result
            if self.restorer and data:
                pixels = self.restorer(pixels, data, quality)
            inputs.append([each.prepare(pixels, self.whole) for each in classifiers])
            known.append(cached)
            facts.append((item, len(data), pixels.size // 3))
        by_model = [
            run_unknown(classifier, [each[model] for each in inputs], [each[model] for each in known])
            for model, classifier in enumerate(classifiers)
        ]
        by_image = zip(facts, zip(*by_model, strict=True), strict=True)
        return [_Seen(*each, outputs) for each, outputs in by_image], skipped


def _through(codec: Codec, quality: float | None, pixels: Pixels, _name: str) -> tuple[Pixels, bytes]:
    if quality is None:
        return pixels, b""
    data = codec.encode(pixels, quality)
    return decode(data), data


class Answer(NamedTuple):
    """What is kept of one image. The lists have an entry for each model, or none."""

    item: Item
    digest: bytes
    bytes: int
    pixels: int
    predicted: list[int]
    embeddings: list[NDArray[np.float32]]


@dataclass(frozen=True)
class Runner:
    """What all sets of images share."""

    predictor: Predictor
    cluster: Cluster
    models: Sequence[ModelInfo]
    cache: OutputCache
    probe: bool
    progress: Callable[[str, int, int], None]
    skipped: dict[str, str] = field(default_factory=dict)

    def answers(self, items: Sequence[Item], setting: Setting | None, stage: str) -> list[Answer]:
        """For those of the items that can be read and encoded."""
        size = self.models[0].task_size
        starts, answers = range(0, len(items), size), []

        def tasks() -> Iterator[_Task]:
            for start in starts:
                yield [
                    (item, [None if setting else self.cache.get(model, item) for model in self.models])
                    for item in items[start : start + size]
                ]

        self.progress(stage, 0, len(items))
        results = self.cluster.map(replace(self.predictor, setting=setting), tasks())
        for start, (result, skipped) in zip(starts, results, strict=True):
            self.skipped.update(skipped)
            for seen in result:
                if setting is None:
                    for model, known in zip(self.models, seen.outputs, strict=True):
                        self.cache.keep(model, seen.item, known)
                answers.append(self._answer(seen))
            self.progress(stage, min(start + size, len(items)), len(items))
        return answers

    def _answer(self, seen: _Seen) -> Answer:
        outputs = [known.output for known in seen.outputs]
        predicted = [] if self.probe else [each.top1.item() for each in outputs]
        embeddings = [each.embeddings[0] for each in outputs] if self.probe else []
        return Answer(seen.item, seen.outputs[0].digest, seen.bytes, seen.pixels, predicted, embeddings)


@dataclass(eq=False)
class Fold:
    """A set of images. Their originals go through the models once, however many settings are tried."""

    items: Sequence[Item]
    purpose: str
    runner: Runner

    @cached_property
    def originals(self) -> list[Answer]:
        answers = self.runner.answers(self.items, None, f"{self.purpose}, originals")
        if not answers:
            raise QmfdistError(f"none of the {len(self.items):,} images for {self.purpose} could be read")
        return answers

    def decoded(self, setting: Setting) -> list[Answer]:
        answers = self.runner.answers(
            [each.item for each in self.originals], setting, f"{self.purpose}, {setting}"
        )
        if not answers:
            raise self.unscored()
        return answers

    def unscored(self) -> QmfdistError:
        return QmfdistError(f"none of the {len(self.items):,} images for {self.purpose} could be scored")
