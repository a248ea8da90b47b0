"""The classifier that judges a codec. Importing this package imports no torch."""

from qmfdist.models.classifier.loading import describe_classifier, load_classifier
from qmfdist.models.classifier.results import ModelInfo, Predictions
from qmfdist.models.classifier.spec import ClassifierSpec, classifier_spec
from qmfdist.models.defaults import DEFAULT_MODEL

__all__ = [
    "DEFAULT_MODEL",
    "ClassifierSpec",
    "ModelInfo",
    "Predictions",
    "classifier_spec",
    "describe_classifier",
    "load_classifier",
]
