"""Whether a dataset's labels are a model's classes, and which is which."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from qmfdist.errors import UsageError
from qmfdist.models.classifier import ModelInfo
from qmfdist.retention.distributions import chance_of_at_least
from qmfdist.sources import imagenet


@dataclass(frozen=True)
class LabelMatch:
    indices: dict[int, int]
    """The model's index for each of the dataset's labels. Images of other labels count as unlabelled."""
    note: str | None = None


def match_labels(classes: Sequence[str], used: Collection[int], model: ModelInfo) -> LabelMatch:
    """Match the labels that occur, whose names are in `classes`, by the surest evidence that there is."""
    if not model.classes:
        advice = (
            f"{model.name} is not a classifier, so accuracy is left out; --probe measures it on these labels."
        )
        return LabelMatch({}, advice if used else None)
    names = {label: classes[label] if label < len(classes) else str(label) for label in sorted(used)}
    by_name = _by_name(names, model)
    if len(by_name) == len(names):
        return LabelMatch(by_name)
    wnids = imagenet.indices()
    background = model.classes - len(wnids)  # some ImageNet models have a class before the first
    if background in (0, 1) and any(name in wnids for name in names.values()):
        by_name |= {label: wnids[name] + background for label, name in names.items() if name in wnids}
    elif all(name.isdecimal() and int(name) < model.classes for name in names.values()):
        return LabelMatch({label: int(name) for label, name in names.items()})
    elif len(classes) == model.classes and max(names) < model.classes:
        return LabelMatch({label: label for label in names})
    elif len(names) == model.classes:  # as torchvision's ImageFolder numbers them
        return LabelMatch({label: place for place, label in enumerate(names)})

    unknown = [name for label, name in names.items() if label not in by_name]
    if not unknown:
        return LabelMatch(by_name)
    listed = ", ".join(unknown[:3]) + (", …" if len(unknown) > 3 else "")
    # A few names in common are chance: a folder "crane" need not hold ImageNet's birds.
    if 2 * len(by_name) > len(names):
        return LabelMatch(
            by_name,
            f"{len(unknown):,} of the {len(names):,} classes ({listed}) are not classes of {model.name}, "
            "so their images are left out of the accuracy.",
        )
    return LabelMatch(
        {},
        f"The labels do not fit the model: the classes ({listed}) are not among the {model.classes:,} of "
        f"{model.name}. Accuracy is left out. To get it, give --model a classifier of these classes, or run "
        "audit or tune with --probe, which fits one.",
    )


def require_classifier(model: ModelInfo) -> None:
    if not model.classes:
        raise UsageError(
            f"{model.name} is not a trained image classifier, so a budget has no predictions to go by; "
            "--probe fits a classifier on it"
        )


def at_chance(correct: int, images: int, classes: float) -> bool:
    """Whether guessing would score as well, at least 1 time in 100.

    A handful of images proves nothing either way, so a score nearer to perfect than to chance passes.
    """
    luck = chance_of_at_least(correct, images, 1 / classes)
    return bool(luck > 0.01) and correct / images < (1 + 1 / classes) / 2


def chance_note(correct: int, images: int, model: ModelInfo, which: str = "originals") -> str:
    return (
        f"The labels do not seem to fit the model: {model.name} gets {correct:,} of {images:,} {which} "
        "right, which is no better than chance. Check that the labels follow the model's order of classes. "
        "Accuracy is left out; audit or tune with --probe fits a classifier to the labels as they are."
    )


def readable_class(name: str) -> str:
    """A class name for people: a WordNet id gets its English name."""
    index = imagenet.indices().get(name)
    return name if index is None else imagenet.names()[index]


def model_class_names(model: ModelInfo, classes: Sequence[str], match: LabelMatch) -> list[str]:
    """A short name for each of the model's outputs: its own, or else the dataset's."""
    if model.class_names:
        return [name.split(",")[0] for name in model.class_names]
    names = list(map(str, range(model.classes)))
    if tuple(classes) == imagenet.wnids() and model.classes == len(classes):
        return list(imagenet.names())
    for label, index in match.indices.items():
        if label < len(classes):
            names[index] = readable_class(classes[label])
    return names


def _by_name(names: dict[int, str], model: ModelInfo) -> dict[int, int]:
    """The labels whose name is that of exactly one of the model's classes, or one of its synonyms."""
    whole: defaultdict[str, set[int]] = defaultdict(set)
    synonyms: defaultdict[str, set[int]] = defaultdict(set)
    for index, name in enumerate(model.class_names or ()):
        whole[_folded(name)].add(index)
        for synonym in name.split(","):
            synonyms[_folded(synonym)].add(index)
    found = {}
    for label, name in names.items():
        if name in imagenet.indices() and _folded(name) not in whole and model.classes >= 1000:
            continue  # the id is surer than its English name, of which two are "crane"
        spellings = _folded(name), _folded(readable_class(name))
        matches = next(
            (table[key] for table in (whole, synonyms) for key in spellings if key in table), set()
        )
        if len(matches) == 1:
            (found[label],) = matches
    return found


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name).strip().casefold()
