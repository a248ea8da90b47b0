"""Options of the commands that run a classifier or the restoration filter."""

from pathlib import Path
from typing import Annotated

from typer import Option

from qmfdist.models.defaults import DEFAULT_MODEL

Model = Annotated[
    str | None,
    Option(
        "--model",
        metavar="MODEL",
        help=f"A Hugging Face classifier, its folder, or a .pt2 program. [default: {DEFAULT_MODEL}]",
    ),
]
Device = Annotated[
    str | None,
    Option("--device", metavar="NAME", help="cpu, cuda or cuda:N; auto, the default, takes CUDA if it can."),
]
Precision = Annotated[
    str | None,
    Option(
        "--precision",
        metavar="TYPE",
        help="float32 (the default), or the faster bfloat16 or float16 where the device has it.",
    ),
]
TrustCode = Annotated[bool, Option("--trust-code", help="Let the model's own code and pickles run.")]
RestoreWeights = Annotated[
    Path | None,
    Option("--restore-weights", metavar="FILE", help="Restore with this filter, from train-restore."),
]
