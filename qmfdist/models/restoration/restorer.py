"""The restoration filter as a function on pixels."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.registry import QMF_MAGIC, proper_name
from qmfdist.errors import UsageError
from qmfdist.models.extra import require_torch
from qmfdist.models.restoration.weights import Weights, read_weights

if TYPE_CHECKING:
    from qmfdist.models.restoration.network import Network

SHIPPED = ("qmf", "avif")
"""The codecs whose filter comes with the package."""


@dataclass(frozen=True)
class Restorer:
    """Picklable until its first call, which builds the network. Make one with `load_restorer`."""

    weights: Weights
    device: str = "cpu"
    older: Restorer | None = None
    """The filter for version 1 of `qmf`, where this is the one that is shipped for the latest."""

    def __call__(self, pixels: Pixels, data: bytes, quality: float | None = None) -> Pixels:
        """Filter the pixels that `data` decoded to. Only `qmf` states its own quality; others need it."""
        if self.weights.codec == "qmf":
            from qmfdist.codecs.qmf.header import quality_of, version_of

            if data[0] != QMF_MAGIC:  # a source file that the store kept as it was
                return pixels
            if self.older and version_of(data) == 1:
                return self.older(pixels, data)
            quality = quality_of(data)
        elif quality is None:
            raise UsageError(
                f"the filter needs the quality, which a lone {self.weights.codec} file does not state"
            )
        return self._network.restore(pixels, quality)

    @cached_property
    def _network(self) -> Network:
        from qmfdist.models.devices import choose_device
        from qmfdist.models.restoration.network import Network

        return Network.from_weights(self.weights).to(choose_device(self.device))


def _shipped(name: str) -> Weights:
    return read_weights(Path(__file__).with_name(f"{name}.safetensors"))


def load_restorer(
    codec: str = "qmf", weights: str | os.PathLike[str] | None = None, device: str = "cpu"
) -> Restorer:
    """The filter for a codec's images: the one that is shipped, or a file of `qmfdist train-restore`."""
    codec = proper_name(codec)
    require_torch("the restoration filter")
    if weights is None:
        if codec not in SHIPPED:
            raise UsageError(
                f"restoration filters are shipped for {' and '.join(SHIPPED)}, not for {codec}; train one "
                f"with `qmfdist train-restore SRC FILE --codec {codec}` and pass it as --restore-weights"
            )
        older = Restorer(_shipped("qmf-1"), device) if codec == "qmf" else None
        return Restorer(_shipped(codec), device, older)
    loaded = read_weights(weights)
    if loaded.codec != codec:
        raise UsageError(f"the filter {weights} was trained for {loaded.codec}, and the images are {codec}")
    return Restorer(loaded, device)


def chosen_restorer(
    restore: bool | str | os.PathLike[str], codec: str, device: str = "cpu"
) -> Restorer | None:
    """The filter that a `restore` argument asks for: none, the one that is shipped, or a file's."""
    if not restore:
        return None
    return load_restorer(codec, None if restore is True else restore, device)
