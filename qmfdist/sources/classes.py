"""From the labels that a source states to class indices."""

from collections.abc import Collection, Iterable, Sequence

from qmfdist.errors import QmfdistError
from qmfdist.sources import imagenet
from qmfdist.sources.item import Tag

MAX_CLASSES = 1 << 24
_NUMBERED_CLASSES = 100_000


def class_list(
    tags: Collection[Tag], stated: Sequence[str], known: Sequence[str], wnids: bool = True
) -> tuple[str, ...]:
    """Class names by index.

    `stated` are the names that the source gives to its own indices. `known` are those of a store that is
    being added to: they keep their places. With `wnids`, ImageNet's classes get a model's indices.
    """
    named = sorted(tag for tag in tags if isinstance(tag, str))
    highest = max((tag for tag in tags if isinstance(tag, int)), default=-1)
    if highest >= MAX_CLASSES:
        raise QmfdistError(
            f"the label {highest} is too large for a class index (the limit is {MAX_CLASSES:,})"
        )
    classes = list(known or stated)
    if wnids and not classes and any(name in imagenet.indices() for name in named):
        classes = list(imagenet.wnids())
    if highest < _NUMBERED_CLASSES or named or known:
        classes += map(str, range(len(classes), highest + 1))
    return tuple(_extended(classes, named))


def _extended(classes: list[str], more: Iterable[str]) -> list[str]:
    present = set(classes)
    return classes + [name for name in more if name not in present]
