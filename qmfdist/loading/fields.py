"""What a dataset yields of each sample."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from qmfdist.errors import UsageError
from qmfdist.store.reader import Dataset
from qmfdist.store.sample import Fields, Sample
from qmfdist.store.shard import NO_LABEL
from qmfdist.store.values import PLACEMENT

PAIR = ("image", "label")
_OF_THE_SOURCE = "fields/"
"""Before a name, it means the source's field, also where a built-in has that name."""
_BUILT_IN: dict[str, Callable[[Sample, int], Any]] = {
    "image": lambda sample, _: Image.fromarray(sample.image),
    "label": lambda sample, _: NO_LABEL if sample.label is None else sample.label,
    "name": lambda sample, _: sample.name,
    "index": lambda _, index: index,
    "split": lambda sample, _: sample.split or "",
    "placement": lambda sample, _: sample.placement,
}


class Choice:
    """The names that were asked for. `stored` are those of them that lie in the store's fields."""

    def __init__(self, store: Dataset, names: Sequence[str], missing: Mapping[str, Any]) -> None:
        self.names = (names,) if isinstance(names, str) else tuple(names)
        own = [_OF_THE_SOURCE * (name in _BUILT_IN) + name for name in store.field_names]
        choices = f"choose from {', '.join([*_BUILT_IN, *own])}"
        if not self.names:
            raise UsageError(f"fields is empty; {choices}")
        self._fields = {name: _field(name) for name in self.names if name not in _BUILT_IN}
        for name, field in self._fields.items():
            if field not in store.field_names:
                raise UsageError(f"{store.files} has no field {name!r}; {choices}")
        for name in missing.keys() - self._fields.keys():
            raise UsageError(f"missing names {name!r}, which is none of the source's fields in fields=")
        self._missing = dict(missing)
        self.stored = sorted({*self._fields.values(), *[PLACEMENT] * ("placement" in self.names)})

    def filled_with_numbers(self) -> dict[str, str]:
        """The names for which `missing` is a number, each with its field."""
        numbers = (name for name, value in self._missing.items() if isinstance(value, int | float))
        return {name: self._fields[name] for name in numbers}

    def fetched(self, sample: Sample) -> Sample:
        """The sample with the chosen fields in memory, so that a thread can wait for them."""
        if not self.stored:
            return sample
        values = {name: value for name in self.stored if (value := sample.fields.stored(name))}
        return replace(sample, fields=Fields(tuple(values), values.__getitem__))

    def values(self, sample: Sample, index: int) -> list[Any]:
        return [
            _BUILT_IN[name](sample, index) if name in _BUILT_IN else self._value(sample, name)
            for name in self.names
        ]

    def _value(self, sample: Sample, name: str) -> Any:
        value = sample.fields.get(self._fields[name])
        if isinstance(value, np.ndarray):  # torch takes no other byte order, and warns of what is read-only
            return np.array(value, value.dtype.newbyteorder("="), order="C")
        if value is None and name not in self._missing:
            self._missing[name] = None
            warnings.warn(
                f"{sample.name} has no {name}, so it gives None, which a DataLoader's default collation "
                f"refuses. missing={{{name!r}: VALUE}} chooses what such samples give.",
                stacklevel=2,
            )
        return self._missing[name] if value is None else value


def _field(name: object) -> str:
    return str(name).removeprefix(_OF_THE_SOURCE)
