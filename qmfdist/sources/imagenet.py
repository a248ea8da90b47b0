"""The 1,000 ImageNet classes. A model's index is the wnid's position among all sorted wnids."""

from functools import cache
from importlib.resources import files

CHANNEL_STATISTICS = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
"""The mean and the deviation of its red, green and blue, from 0 to 1."""


@cache
def _table() -> list[list[str]]:
    text = files("qmfdist.sources").joinpath("imagenet.tsv").read_text("utf-8")
    return [line.split("\t") for line in text.splitlines()]


@cache
def wnids() -> tuple[str, ...]:
    """WordNet ids, by model index."""
    return tuple(wnid for wnid, _ in _table())


@cache
def names() -> tuple[str, ...]:
    """English names, by model index. They are not unique."""
    return tuple(name for _, name in _table())


@cache
def indices() -> dict[str, int]:
    """Model indices, by WordNet id."""
    return {wnid: index for index, wnid in enumerate(wnids())}
