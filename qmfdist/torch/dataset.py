"""A store with random access, in place of torchvision's ImageFolder."""

import operator
import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from torch.utils.data import Dataset

from qmfdist.errors import UsageError
from qmfdist.loading.fields import PAIR
from qmfdist.storage.ahead import ahead
from qmfdist.store.sample import Sample
from qmfdist.torch.pairs import JointTransform, Pair, Pairs, Store, Transform

_batch = threading.local()
"""`fetched` holds the dataset, index and sample that `__getitems__` is about to ask `__getitem__` for."""


class ImageDataset(Pairs, Dataset[Pair]):
    """`(image, label)` pairs, or tuples of the `fields`.

    The transform gets an RGB Pillow image; a sample with no label gives -1.
    """

    def __init__(
        self,
        store: Store | None = None,
        transform: Transform = None,
        target_transform: Transform = None,
        *,
        root: Store | None = None,
        split: str | None = None,
        fields: Sequence[str] = PAIR,
        missing: Mapping[str, Any] | None = None,
        joint_transform: JointTransform = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """`root` is ImageFolder's name for `store`."""
        given = [each for each in (store, root) if each is not None]
        if len(given) != 1:
            raise UsageError("give the store once: first, or as store= or root=")
        super().__init__(
            given[0],
            transform,
            target_transform,
            split=split,
            fields=fields,
            missing=missing,
            joint_transform=joint_transform,
            storage_options=storage_options,
        )

    def __len__(self) -> int:
        return len(self.store)

    def __getitem__(self, index: int) -> Pair:
        owner, fetched, sample = getattr(_batch, "fetched", (None, None, None))
        if not (sample and owner is self and fetched is index):
            sample = self.store[index]
        position = (
            self.store.index(index) if isinstance(index, str) else operator.index(index) % len(self.store)
        )
        return self._pair(sample, position)

    def __getitems__(self, indices: Sequence[int]) -> list[Pair]:
        """A DataLoader's batch. Remote samples are fetched at once, but transformed here and in order.

        Each still passes through `__getitem__`, which subclasses override.
        """
        if self.store.files.local:
            return [self[index] for index in indices]
        pairs = []
        indices = list(indices)
        try:
            for index, sample in zip(indices, ahead(self._fetch, indices), strict=True):
                _batch.fetched = self, index, sample
                pairs.append(self[index])
        finally:
            vars(_batch).clear()
        return pairs

    def _fetch(self, index: int) -> Sample:
        return self._choice.fetched(self.store[index])

    @cached_property
    def samples(self) -> list[tuple[str, int]]:
        """Every sample's name and label."""
        return [(self.store.name(index), label) for index, label in enumerate(self.targets)]

    @property
    def imgs(self) -> list[tuple[str, int]]:
        return self.samples
