"""The batch loader with tensors."""

import os
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from qmfdist.loading import loader
from qmfdist.loading.filling import IMAGE
from qmfdist.store.reader import Dataset


class BatchLoader(loader.BatchLoader):
    """As `qmfdist.BatchLoader`, with tensors. Images are N×3×H×W, in channels-last memory if asked."""

    def __init__(
        self,
        store: str | os.PathLike[str] | Dataset,
        batch_size: int,
        *,
        pin_memory: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(store, batch_size, **options)
        self._pin = pin_memory and torch.cuda.is_available()
        if pin_memory and not self._pin:
            warnings.warn("pin_memory has no effect without a CUDA device", stacklevel=2)

    def _allocate(self, shape: tuple[int, ...], dtype: type[np.generic]) -> NDArray[Any]:
        if not self._pin:
            return super()._allocate(shape, dtype)
        return torch.empty(
            shape, dtype=torch.uint8 if dtype is np.uint8 else torch.float32, pin_memory=True
        ).numpy()

    def _delivered(self, batch: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(self._tensor(name, value) for name, value in zip(self._filler.names, batch, strict=True))

    def _tensor(self, name: str, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype == object:
            return value
        if name != IMAGE:
            return torch.from_numpy(value).pin_memory() if self._pin else torch.from_numpy(value)
        # The pinned tensor itself is given, since torch must know when a copy from it has ended.
        images = value.base if isinstance(value.base, torch.Tensor) else torch.from_numpy(value)
        return images if self._filler.planar else images.permute(0, 3, 1, 2)
