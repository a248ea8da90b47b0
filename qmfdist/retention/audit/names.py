"""Class names for people."""

from collections.abc import Sequence
from dataclasses import dataclass

from qmfdist.retention.labels import readable_class


@dataclass(frozen=True)
class Names:
    """The store's by label, and the model's by its own index."""

    store: Sequence[str]
    model: Sequence[str]

    def label(self, label: int | None) -> str | None:
        if label is None:
            return None
        return readable_class(self.store[label]) if label < len(self.store) else str(label)

    def prediction(self, index: int | None) -> str:
        return "" if index is None else self.model[index]
