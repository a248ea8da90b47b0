"""From a recipe to a running classifier, once in each process."""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qmfdist.models.classifier.results import ModelInfo
from qmfdist.models.classifier.spec import ClassifierSpec

if TYPE_CHECKING:
    from qmfdist.cluster.client import Cluster
    from qmfdist.models.classifier.runner import Classifier

_loading = threading.Lock()
_loaded: "dict[ClassifierSpec, Classifier]" = {}


def load_classifiers(specs: Sequence[ClassifierSpec]) -> "list[Classifier]":
    """A job's classifiers, loaded once in each process. They replace those of the last job."""
    with _loading:
        if missing := [spec for spec in specs if spec not in _loaded]:
            for spec in set(_loaded) - set(specs):
                del _loaded[spec]
            for spec in missing:
                spec.require()
                from qmfdist.models.classifier.runner import Classifier

                _loaded[spec] = Classifier(spec)
        return [_loaded[spec] for spec in specs]


def load_classifier(spec: ClassifierSpec) -> "Classifier":
    return load_classifiers([spec])[0]


def describe_classifiers(specs: Sequence[ClassifierSpec], cluster: "Cluster") -> list[ModelInfo]:
    """Have the workers load the classifiers, side by side. The driver needs no torch for this."""
    tasks = range(max(cluster.threads, 2))
    answers = list(cluster.map(lambda _: [each.info for each in load_classifiers(specs)], tasks))
    return answers[0]


def describe_classifier(spec: ClassifierSpec, cluster: "Cluster") -> ModelInfo:
    return describe_classifiers([spec], cluster)[0]
