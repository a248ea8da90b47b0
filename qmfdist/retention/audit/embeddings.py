"""What an audit makes of the embeddings in its journal: the neighbours kept, and the probe."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import QmfdistError
from qmfdist.retention.audit.journal import Journal
from qmfdist.retention.audit.names import Names
from qmfdist.retention.audit.plan import Plan
from qmfdist.retention.audit.result import MOST_CLASSES, AuditResult, Probe, ProbeClass
from qmfdist.retention.intervals import Change
from qmfdist.retention.neighbours import neighbours_kept
from qmfdist.retention.probe.division import Division
from qmfdist.retention.probe.linear import LinearProbe, copies_note, learned_nothing, no_test_image

_SIDES = ("original", "trained", "decoded")
COLUMNS = ("neighbours_kept", "probe", *(f"probe_{side}" for side in _SIDES))


@dataclass(frozen=True)
class Analysis:
    """Adds figures to a result, and remembers each image's part in them."""

    journal: Journal
    plan: Plan
    names: Names
    cells: dict[str, dict[int, object]] = field(default_factory=lambda: {name: {} for name in COLUMNS})
    """By column of the CSV, and then by position."""

    def with_neighbours(self, result: AuditResult) -> AuditResult:
        images = self.journal.embedded(self.plan.neighbours)
        if found := neighbours_kept(images.originals, images.decoded):
            self.cells["neighbours_kept"] = dict(
                zip(images.positions.tolist(), found[1].tolist(), strict=True)
            )
            return replace(result, neighbours=found[0])
        return result

    def with_probe(self, result: AuditResult, division: Division) -> AuditResult:
        fit = self.journal.embedded(division.fit)
        if not len(fit.positions):
            raise QmfdistError(
                f"--probe needs the originals to fit on, and none is in {result.source}; give --source"
            )
        others = np.setdiff1d(self.plan.positions, division.fit)
        test = self.journal.embedded(others, unlike=set(fit.digests))
        copies = self.journal.count_embedded(others) - len(test.positions)
        if not len(test.positions):
            raise no_test_image(copies)
        on_originals, on_decoded = (
            LinearProbe(fit.originals, fit.labels),
            LinearProbe(fit.decoded, fit.labels),
        )
        answers = {
            "original": on_originals.predict(test.originals),
            "trained": on_decoded.predict(test.originals),
            "decoded": on_decoded.predict(test.decoded),
        }
        tested = test.positions.tolist()
        self.cells["probe"] = dict.fromkeys(fit.positions.tolist(), "fit") | dict.fromkeys(tested, "test")
        for side, labels in answers.items():
            self.cells[f"probe_{side}"] = dict(
                zip(tested, map(self.names.label, labels.tolist()), strict=True)
            )

        original, trained, decoded = (answers[side] == test.labels for side in _SIDES)
        useless = learned_nothing(result.model, test.labels.tolist(), int(original.sum()))
        if useless and result.max_drop is not None:
            raise QmfdistError(f"--max-drop cannot be judged. {useless}")
        by_training, by_both = Change.between(original, trained), Change.between(original, decoded)
        probe = Probe(
            fitted_on=division.fitted_on,
            tested_on=division.tested_on,
            fit_images=len(fit.positions),
            test_images=len(tested),
            classes=len(np.unique(fit.labels)),
            at_chance=useless is not None,
            top1_original=float(original.mean()),
            top1_trained=float(trained.mean()),
            top1_decoded=float(decoded.mean()),
            top1_trained_drop=by_training.drop,
            top1_trained_drop_interval=by_training.interval,
            top1_decoded_drop=by_both.drop,
            top1_decoded_drop_interval=by_both.interval,
            lost=int(by_training.lost),
            gained=int(by_training.gained),
            hurt_classes=self._hurt(test.labels, original, trained, decoded),
        )
        return replace(
            result, probe=probe, notes=(*result.notes, *copies_note(copies), *filter(None, [useless]))
        )

    def _hurt(self, labels: NDArray[np.int64], *right: NDArray[np.bool_]) -> tuple[ProbeClass, ...]:
        """By the right answers that training on the store loses, and then those that decoding loses too."""
        classes, inverse, images = np.unique(labels, return_inverse=True, return_counts=True)
        original, trained, decoded = counts = np.array([np.bincount(inverse, each) for each in right])
        order = np.lexsort((images, decoded - original, trained - original))
        return tuple(
            ProbeClass(
                self.names.label(int(classes[n])) or "", int(images[n]), *(counts[:, n] / images[n]).tolist()
            )
            for n in order[:MOST_CLASSES]
            if trained[n] < original[n]
        )
