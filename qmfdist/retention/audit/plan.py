"""Which of a store's images an audit measures, and what it does with each one's embeddings."""

from dataclasses import dataclass

import numpy as np

from qmfdist.models.defaults import PROBE_IMAGES
from qmfdist.retention.neighbours import MOST_IMAGES
from qmfdist.retention.probe.division import Division, Indices, Labelled, divide
from qmfdist.retention.sampling import across_classes
from qmfdist.retention.settings import AuditSettings
from qmfdist.store.columns import read_column
from qmfdist.store.reader import Dataset


@dataclass(frozen=True)
class Plan:
    positions: Indices
    neighbours: Indices
    """Those among which neighbours are sought."""
    division: Division | None
    """The probe's, which is tested on the positions that it is not fitted on."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, dataset: Dataset, asked: AuditSettings) -> "Plan":
        labels, division, notes = dataset.labels, None, []
        if asked.probe:
            division = divide(_labelled(dataset), asked.split, asked.limit or PROBE_IMAGES, asked.seed)
            tested = division.pool[across_classes(labels[division.pool], division.test_limit, asked.seed)]
            positions, notes = np.union1d(division.fit, tested), list(division.notes)
            if not asked.limit and len(positions) == PROBE_IMAGES < len(dataset):
                notes.append(
                    f"The probe takes a sample of {PROBE_IMAGES:,} images; --limit sets another number."
                )
        else:
            positions = across_classes(labels, asked.limit or len(dataset), asked.seed)
        # Not across classes: that would favour images with no near neighbour in the sample.
        drawn = np.random.default_rng(asked.seed).choice(
            positions, min(len(positions), MOST_IMAGES), replace=False
        )
        return cls(positions, np.sort(drawn), division, tuple(notes))

    def needs_embeddings(self, position: int) -> bool:
        return self.division is not None or position in self.neighbours


def _labelled(dataset: Dataset) -> Labelled:
    if dataset.split is not None:
        return Labelled(str(dataset.files), dataset.labels, [dataset.split], np.zeros(len(dataset), np.int32))
    split_of = read_column(dataset.files, dataset.record, "split") if dataset.splits else None
    return Labelled(str(dataset.files), dataset.labels, dataset.record.splits, split_of)
