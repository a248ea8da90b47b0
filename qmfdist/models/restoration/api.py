"""`qmfdist train-restore`: from a source of photos to a filter's file."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from qmfdist.codecs.base import Codec
from qmfdist.models.extra import require_torch
from qmfdist.models.restoration.pairs import make_pairs
from qmfdist.models.restoration.weights import read_weights
from qmfdist.sources import Source
from qmfdist.storage.outputs import check_writable


@dataclass(frozen=True)
class Trained:
    file: str
    codec: str
    qualities: tuple[float, float]
    images: int
    pairs: int
    steps: int
    weights: int


def train_filter(
    source: Source,
    file: str | os.PathLike[str],
    codec: Codec,
    *,
    steps: int,
    pairs: int,
    start: str | os.PathLike[str] | None = None,
    seed: int = 0,
    device: str = "auto",
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Trained:
    """Train in this process. `start` is a filter to go on from, of any codec."""
    require_torch("training the restoration filter", transformers=True)
    from qmfdist.models.devices import choose_device
    from qmfdist.models.restoration.training import train

    check_writable(file)
    first, chosen = None if start is None else read_weights(start), choose_device(device)
    made = make_pairs(source, codec, pairs, seed, partial(progress, "encoding"))
    weights = train(made, first, steps, seed, chosen, partial(progress, "training steps")).to_weights(
        codec.name
    )
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_bytes(weights.to_bytes())
    size = sum(array.size for array in weights.arrays.values())
    return Trained(os.fspath(file), codec.name, made.span, made.photos, len(made.qualities), steps, size)
