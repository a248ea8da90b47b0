"""What both datasets share: the attributes of torchvision's ImageFolder, and the tuple of each sample."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

from qmfdist.errors import UsageError
from qmfdist.loading.fields import PAIR, Choice
from qmfdist.store.numbers import Numbers
from qmfdist.store.reader import Dataset, open_store
from qmfdist.store.sample import Sample

Store: TypeAlias = str | os.PathLike[str] | Dataset
Transform: TypeAlias = Callable[[Any], Any] | None
JointTransform: TypeAlias = Callable[..., Sequence[Any]] | None
Pair: TypeAlias = tuple[Any, ...]
"""An image and its label, unless other fields were asked for."""


class Pairs:
    def __init__(
        self,
        store: Store,
        transform: Transform = None,
        target_transform: Transform = None,
        *,
        split: str | None = None,
        fields: Sequence[str] = PAIR,
        missing: Mapping[str, Any] | None = None,
        joint_transform: JointTransform = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        opened = store if isinstance(store, Dataset) else open_store(store, storage_options)
        self.store = opened.of_split(split)
        self.root = str(self.store.files)
        self.transform, self.target_transform = transform, target_transform
        self.joint_transform = joint_transform
        self._choice = Choice(self.store, fields, missing or {})
        for keyword, given, name in (
            ("transform", transform, "image"),
            ("target_transform", target_transform, "label"),
        ):
            if given is not None and name not in self._choice.names:
                raise UsageError(f"{keyword} is for the {name}, which is not in fields; use joint_transform")
        classes = self.store.classes
        self.classes = classes if isinstance(classes, Numbers) else list(classes)

    @cached_property
    def class_to_idx(self) -> dict[str, int]:
        if isinstance(self.classes, Numbers):  # there may be billions, of which few are in use
            return {str(label): label for label in sorted(set(self.targets)) if label >= 0}
        return {name: index for index, name in enumerate(self.classes)}

    @cached_property
    def targets(self) -> list[int]:
        """Every sample's label, with -1 for none."""
        return list(self.store.labels.tolist())

    def __repr__(self) -> str:
        split = "" if self.store.split is None else f", split={self.store.split!r}"
        return f"{type(self).__name__}({self.root!r}{split})"

    def _pair(self, sample: Sample, index: int) -> Pair:
        names = self._choice.names
        values: Sequence[Any] = self._choice.values(sample, index)
        if self.joint_transform is not None:
            values = self.joint_transform(*values)
            if not isinstance(values, tuple | list) or len(values) != len(names):
                raise UsageError(f"joint_transform must return a tuple of {', '.join(names)}")
        transforms = {"image": self.transform, "label": self.target_transform}
        return tuple(
            value if (transform := transforms.get(name)) is None else transform(value)
            for name, value in zip(names, values, strict=True)
        )
