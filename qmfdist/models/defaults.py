"""Defaults that the command line shows in its help, which must import nothing heavy."""

DEFAULT_MODEL = "microsoft/resnet-50"
BACKBONE = "facebook/dinov2-small"
TUNING_IMAGES = 2000
PROBE_IMAGES = 50_000
TRAINING_STEPS = 2500
TRAINING_PAIRS = 1000
