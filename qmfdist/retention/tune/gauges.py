"""What a setting costs each model: as the classifier that it is, or as the backbone of a probe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import QmfdistError
from qmfdist.models.classifier import ModelInfo
from qmfdist.retention.cost import DISAGREEMENT, TOP1, TRAINED
from qmfdist.retention.intervals import Change, Proportion
from qmfdist.retention.labels import at_chance, chance_note, match_labels
from qmfdist.retention.probe.linear import LinearProbe, copies_note, learned_nothing, no_test_image
from qmfdist.retention.tune.search import Setting
from qmfdist.retention.tune.trial import Answer, Fold
from qmfdist.sources import Listing

_INDEX_BYTES = 32  # what a store adds to an image, beside its name


class Score(NamedTuple):
    model: str
    measure: str
    change: Change
    original: float
    """The accuracy on the same images' originals. For a disagreement it is 1."""


class Rate(NamedTuple):
    bpp: float
    image_bytes: float
    """What a store takes for each image of the source."""
    enlarged: float
    """The share of the images that have more pixels than their originals."""

    @classmethod
    def of(cls, fold: Fold, decoded: Sequence[Answer]) -> "Rate":
        size, index = (
            sum(each.bytes for each in decoded),
            sum(len(item.name) + _INDEX_BYTES for item in fold.items),
        )
        own = {each.item.name: each.pixels for each in fold.originals}
        enlarged = sum(each.pixels > own[each.item.name] for each in decoded) / len(decoded)
        return cls(
            8 * size / sum(each.pixels for each in decoded), (size + index) / len(fold.items), enlarged
        )


@dataclass(frozen=True)
class Outcome:
    setting: Setting
    scores: Sequence[Score]
    images: int
    rate: Rate


class Frozen:
    """Each model's top-1 drop; or where it cannot use the labels, its share of changed predictions."""

    def __init__(self, listing: Listing, models: Sequence[ModelInfo], folds: Sequence[Fold]) -> None:
        self._models = models
        self.notes: list[str] = []
        self._targets = [self._usable_labels(listing, model, folds) for model in range(len(models))]

    def attempt(self, fold: Fold, setting: Setting) -> Outcome:
        decoded = fold.decoded(setting)
        now, scores = {each.item.name: each.predicted for each in decoded}, []
        for model, targets in enumerate(self._targets):
            # With no labels, the original's prediction stands for the truth.
            truths = (
                _labelled(fold, targets)
                if targets
                else [(was, was.predicted[model]) for was in fold.originals]
            )
            right = [
                (was.predicted[model] == truth, now[was.item.name][model] == truth)
                for was, truth in truths
                if was.item.name in now
            ]
            if not right:
                raise fold.unscored()
            before, after = np.array(right).T
            change = (Change if targets else Proportion).between(before, after)
            scores.append(
                Score(
                    self._models[model].name, TOP1 if targets else DISAGREEMENT, change, before.mean().item()
                )
            )
        return Outcome(setting, scores, len(decoded), Rate.of(fold, decoded))

    def counted(self, fold: Fold) -> list[Answer]:
        return fold.originals

    def _usable_labels(self, listing: Listing, model: int, folds: Sequence[Fold]) -> dict[int, int]:
        """The model's index for each label, or none if its budget must be on disagreement."""
        info = self._models[model]
        match = match_labels(listing.classes, listing.label_counts, info)
        self.notes += filter(None, [match.note])
        if match.indices and all(_labelled(fold, match.indices) for fold in folds):
            pairs = [pair for fold in folds for pair in _labelled(fold, match.indices)]
            right = sum(answer.predicted[model] == target for answer, target in pairs)
            if not at_chance(right, len(pairs), info.classes):
                return match.indices
            self.notes.append(chance_note(right, len(pairs), info))
        whose = f" for {info.name}" * (len(self._models) > 1)
        self.notes.append(f"With no usable labels, the budget{whose} is on the share of changed predictions.")
        return {}


def _labelled(fold: Fold, targets: dict[int, int]) -> list[tuple[Answer, int]]:
    """The originals that have a label of the model's, each with it."""
    return [(each, targets[each.item.label]) for each in fold.originals if each.item.label in targets]


class Probing:
    """Each probe's drop on a fold's originals, when it is fitted on the decoded images of `fit`."""

    def __init__(self, fit: Fold, models: Sequence[ModelInfo], folds: Sequence[Fold]) -> None:
        self._fit, self._models = fit, models
        self._seen = {each.digest for each in fit.originals}
        self._on_originals = self._probes(fit.originals)
        self._on_decoded: dict[Setting, tuple[list[LinearProbe], Rate]] = {}
        tested = [each for fold in folds for each in self.counted(fold)]
        self.notes = copies_note(sum(len(fold.originals) for fold in folds) - len(tested))
        for info, right in zip(models, _right(self._on_originals, tested), strict=True):
            if useless := learned_nothing(info.name, _labels(tested).tolist(), int(right.sum())):
                raise QmfdistError(f"--max-drop cannot be judged. {useless}")

    def attempt(self, fold: Fold, setting: Setting) -> Outcome:
        if setting not in self._on_decoded:
            decoded = self._fit.decoded(setting)
            self._on_decoded[setting] = self._probes(decoded), Rate.of(self._fit, decoded)
        (probes, rate), tested = self._on_decoded[setting], self.counted(fold)
        pairs = zip(self._models, _right(self._on_originals, tested), _right(probes, tested), strict=True)
        scores = [
            Score(info.name, TRAINED, Change.between(was, now), was.mean().item()) for info, was, now in pairs
        ]
        return Outcome(setting, scores, len(tested), rate)

    def _probes(self, answers: Sequence[Answer]) -> list[LinearProbe]:
        return [
            LinearProbe(_embeddings(answers, model), _labels(answers)) for model in range(len(self._models))
        ]

    def counted(self, fold: Fold) -> list[Answer]:
        """The originals that are no copies of fitted ones."""
        if unseen := [each for each in fold.originals if each.digest not in self._seen]:
            return unseen
        raise no_test_image(len(fold.originals))


def _right(probes: Sequence[LinearProbe], answers: Sequence[Answer]) -> list[NDArray[np.bool_]]:
    return [
        probe.predict(_embeddings(answers, model)) == _labels(answers) for model, probe in enumerate(probes)
    ]


def _embeddings(answers: Sequence[Answer], model: int) -> NDArray[np.float32]:
    return np.stack([each.embeddings[model] for each in answers])


def _labels(answers: Sequence[Answer]) -> NDArray[np.int64]:
    return np.array([each.item.label for each in answers])
