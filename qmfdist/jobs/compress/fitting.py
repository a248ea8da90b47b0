"""Fits the `qmf` model to a sample of the dataset. The workers add up the sums that the fit asks for."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from qmfdist.cluster.client import Cluster
from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError
from qmfdist.jobs import sampling
from qmfdist.jobs.compress.encoder import Encoder
from qmfdist.jobs.images import Images
from qmfdist.sources import BadImage, Item

_SAMPLE = 256
_HELD_OUT = 4
"""One image in this many is kept out of the fit, to judge it."""

_Term = Callable[[Pixels], NDArray[np.int64]]


def _sum(images: Images, function: bytes, items: Sequence[Item]) -> Any:
    results: Iterator[tuple[int, Any]] = images.apply(function, items)
    return sum(result for _, result in results if not isinstance(result, BadImage))


def fit(
    cluster: Cluster, images: Images, encoder: Encoder, items: Sequence[Item]
) -> tuple[bytes | None, dict[str, Any]]:
    """The model, or None where nothing won, and each part's gain on the held-out images."""
    from qmfdist.codecs.qmf import Qmf
    from qmfdist.codecs.qmf.fit import fit_model

    order = sampling.sample_indices(len(items), _SAMPLE, seed=1)
    split = max(len(order) // _HELD_OUT, 1)
    parts = {True: sampling.pick(items, order[:split]), False: sampling.pick(items, order[split:])}

    def total(function: _Term, held_out: bool) -> NDArray[np.int64]:
        pickled = cloudpickle.dumps(lambda pixels, _: function(pixels))  # only the sandboxes load its models
        # Sums of integers, so the model does not depend on how the work is spread.
        result = sum(cluster.map(partial(_sum, images, pickled), sampling.tasks(parts[held_out])))
        if not isinstance(result, np.ndarray):
            raise QmfdistError("--fit needs more readable images: some to fit on, and some to judge the fit")
        return result

    assert isinstance(encoder.codec, Qmf)
    fitted = fit_model(total, encoder.rate.quality, encoder.codec)
    gains = {part: {"gain": float(gain), "kept": part in fitted.kept} for part, gain in fitted.gains.items()}
    return fitted.model, gains
