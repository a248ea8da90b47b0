"""What both datasets share: the attributes of torchvision's ImageFolder, and its (image, label) pairs."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

from PIL import Image

from qmfdist.store.reader import Dataset, open_store
from qmfdist.store.sample import Sample
from qmfdist.store.shard import NO_LABEL

Store: TypeAlias = str | os.PathLike[str] | Dataset
Transform: TypeAlias = Callable[[Any], Any] | None
Pair: TypeAlias = tuple[Any, Any]


class Pairs:
    def __init__(
        self,
        store: Store,
        transform: Transform = None,
        target_transform: Transform = None,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.store = store if isinstance(store, Dataset) else open_store(store, storage_options)
        self.root = str(self.store.files)
        self.transform, self.target_transform = transform, target_transform
        self.classes = list(self.store.classes)
        self.class_to_idx = {name: index for index, name in enumerate(self.classes)}

    @cached_property
    def targets(self) -> list[int]:
        """Every sample's label, with -1 for none."""
        return list(self.store.labels.tolist())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.root!r})"

    def _pair(self, sample: Sample) -> Pair:
        image, label = Image.fromarray(sample.image), NO_LABEL if sample.label is None else sample.label
        return (
            image if self.transform is None else self.transform(image),
            label if self.target_transform is None else self.target_transform(label),
        )
