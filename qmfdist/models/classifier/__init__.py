"""The classifiers and backbones that judge a codec. Importing this package imports no torch."""

from qmfdist.models.classifier.loading import (
    describe_classifier,
    describe_classifiers,
    load_classifier,
    load_classifiers,
)
from qmfdist.models.classifier.results import ModelInfo, Predictions
from qmfdist.models.classifier.spec import ClassifierSpec, classifier_spec, classifier_specs
from qmfdist.models.defaults import DEFAULT_MODEL

__all__ = [
    "DEFAULT_MODEL",
    "ClassifierSpec",
    "ModelInfo",
    "Predictions",
    "classifier_spec",
    "classifier_specs",
    "describe_classifier",
    "describe_classifiers",
    "load_classifier",
    "load_classifiers",
]
