"""From a recipe to a running classifier, once in each process."""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING

from qmfdist.models.classifier.results import ModelInfo
from qmfdist.models.classifier.spec import ClassifierSpec

if TYPE_CHECKING:
    from qmfdist.cluster.client import Cluster
    from qmfdist.models.classifier.runner import Classifier

_loading = threading.Lock()


def load_classifier(spec: ClassifierSpec) -> "Classifier":
    """The classifier, loaded once in each process however many tasks ask for it."""
    with _loading:
        return _load(spec)


def describe_classifier(spec: ClassifierSpec, cluster: "Cluster") -> ModelInfo:
    """Have the workers load the classifier, side by side. The driver needs no torch for this."""
    answers = list(cluster.map(lambda _: load_classifier(spec).info, range(max(cluster.threads, 2))))
    return answers[0]


@lru_cache(maxsize=1)
def _load(spec: ClassifierSpec) -> "Classifier":
    spec.require()
    from qmfdist.models.classifier.runner import Classifier

    return Classifier(spec)
