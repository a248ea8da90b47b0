"""Which splits a measurement is of."""

from collections import Counter
from collections.abc import Iterable, Mapping

from qmfdist.sources.words import split_kind


def count_splits(splits: Iterable[str | None]) -> dict[str, int]:
    return dict(sorted(Counter(split for split in splits if split is not None).items()))


def describe_splits(splits: Mapping[str, int], images: int) -> str | None:
    """`test (20), train (80)`, or None where the images are in no split."""
    parts = [f"{name} ({count:,})" for name, count in splits.items()]
    if splits and (rest := images - sum(splits.values())) > 0:
        parts.append(f"no split ({rest:,})")
    return ", ".join(parts) or None


def mixing_notes(splits: Mapping[str, int], command: str) -> list[str]:
    """A model knows the images that it was trained on, so they say less about what it will lose."""
    seen = [name for name in splits if split_kind(name) in ("train", "trainval")]
    unseen = [name for name in splits if split_kind(name) in ("val", "test")]
    if not (seen and unseen):
        return []
    *others, last = *seen, *unseen
    return [
        f"The splits {', '.join(others)} and {last} were measured together, though a model does "
        f"better on the images that it was trained on. To measure one, give {command} --split {unseen[0]}."
    ]
