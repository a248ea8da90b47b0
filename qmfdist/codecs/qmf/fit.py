"""Fits V and the code tables to a dataset, from sums over its images that workers can add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.qmf import tables, waves
from qmfdist.codecs.qmf.encoder import SWEEPS, AnyModel, Qmf
from qmfdist.codecs.qmf.layout import Array

Total = Callable[[Callable[[Pixels], Array], bool], Array]
"""Adds up a function of each image: of those held out if its second argument is true, else of the others."""

_LEAST_GAIN = 0.001
_OVERLAPS = (0, 0.5)
_STRIDES = (0.5, 2, 6)
"""Multiples of the descent's step to try. U was chosen for the old V, so the step itself falls short."""
_ROUNDS = 5
_NEARBY = 4  # in quality, for the slope of the curve
_LARGEST_SIDE = 768


class Fitted(NamedTuple):
    model: bytes | None
    """None where no part won."""
    gains: dict[str, float]
    """The fraction of bytes that each part saves at equal error, on the held-out images."""
    kept: tuple[str, ...]


def _centre(pixels: Pixels) -> Pixels:
    top, left = (max(side - _LARGEST_SIDE, 0) // 32 * 16 for side in pixels.shape[:2])
    return pixels[top : top + _LARGEST_SIDE, left : left + _LARGEST_SIDE]


def _counts(codec: Qmf, model: AnyModel, quality: float, sweeps: int, pixels: Pixels) -> Array:
    return tables.count_tokens(
        codec.factors(model, _centre(pixels), quality).descend(sweeps), len(model["frequencies"])
    )


def _wave_sums(codec: Qmf, model: AnyModel, quality: float, pixels: Pixels) -> Array:
    pixels = _centre(pixels)
    factors = codec.factors(model, pixels, quality)
    factors.encode(1)
    return waves.sums(pixels, factors)


def _costs(codec: Qmf, trials: Sequence[tuple[AnyModel, float]], sweeps: int, pixels: Pixels) -> Array:
    """The bytes and the squared error of each model at its quality."""
    pixels, costs = _centre(pixels), []
    for model, quality in trials:
        data = codec.factors(model, pixels, quality).encode(sweeps)
        errors = codec.decode_with(model, data).astype(np.int32) - pixels
        costs.append((len(data), (errors * errors).sum(dtype=np.int64)))
    return np.array(costs, np.int64)


@dataclass(frozen=True)
class _Sample:
    total: Total
    codec: Qmf
    quality: float
    sweeps: int

    def gains(self, base: AnyModel, others: Sequence[AnyModel], held_out: bool) -> Array:
        """The fraction of `base`'s bytes that each of the others saves at equal squared error."""
        ends = max(self.quality - _NEARBY, 0), min(self.quality + _NEARBY, 100)
        trials = [(base, end) for end in ends] + [(model, self.quality) for model in (base, *others)]
        sums = self.total(partial(_costs, self.codec, trials, self.sweeps if held_out else 1), held_out)
        sizes, errors = np.log(sums + 1.0).T
        slope = max(sizes[1] - sizes[0], 0) / max(errors[0] - errors[1], 0.05)
        return np.asarray(1 - np.exp(sizes[3:] - sizes[2] + slope * (errors[3:] - errors[2])))

    def with_tables(self, model: AnyModel) -> AnyModel:
        for _ in range(2):  # the tables change what the encoder chooses, and so the counts
            counts = self.total(partial(_counts, self.codec, model, self.quality, min(self.sweeps, 2)), False)
            model = model.replace(frequencies=tables.fit_frequencies(counts, model["frequencies"]))
        return model

    def best_wave(self, model: AnyModel, candidates: Sequence[Array]) -> AnyModel:
        others = [model.replace(wave=wave) for wave in candidates]
        gains = self.gains(model, others, held_out=False)
        return others[int(gains.argmax())] if gains.max() > 0 else model

    def with_wave(self, model: AnyModel) -> AnyModel:
        model = self.best_wave(model, [waves.lapped(overlap) for overlap in _OVERLAPS])
        for _ in range(_ROUNDS):
            old = model["wave"][:8].astype(float)
            sums = self.total(partial(_wave_sums, self.codec, model, self.quality), False)
            step = waves.descend(model["wave"], sums) - old
            better = self.best_wave(model, [waves.whole(old + stride * step) for stride in _STRIDES])
            if better is model:
                break
            model = better
        return model


def fit_model(total: Total, quality: float, codec: Qmf) -> Fitted:
    """Fit the tables and then V. Each is kept only if it wins on the held-out images."""
    # Grain would blur the errors by which a fit is judged.
    plain = Qmf(version=codec.version, goal=codec.goal, grain=False)
    sample, model = _Sample(total, plain, quality, SWEEPS[codec.effort]), plain.load_model()
    gains: dict[str, float] = {}
    for part in ("tables", "V"):
        trial = sample.with_tables(model) if part == "tables" else sample.with_wave(model)
        if part == "V" and trial is not model and model.name:  # fitted tables follow the new V
            trial = sample.with_tables(trial)
        gains[part] = float(sample.gains(model, [trial], held_out=True)[0]) if trial is not model else 0.0
        if gains[part] >= _LEAST_GAIN:
            model = trial
    kept = tuple(part for part, gain in gains.items() if gain >= _LEAST_GAIN)
    return Fitted(model.to_bytes() if kept else None, gains, kept)
