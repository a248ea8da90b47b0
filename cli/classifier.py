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
Models = Annotated[
    list[str] | None,
    Option(
        "--model",
        metavar="MODEL",
        help="A Hugging Face classifier or backbone, its folder, or a .pt2 program. Repeatable: a budget "
        f"must hold for all. [default: {DEFAULT_MODEL}]",
    ),
]
Probe = Annotated[
    bool,
    Option(
        "--probe", help="Measure what training on the store costs: fit a linear classifier to its labels."
    ),
]
NoCache = Annotated[bool, Option("--no-cache", help="Neither use nor keep the originals' outputs on disk.")]
Runtime = Annotated[
    str | None,
    Option("--runtime", metavar="NAME", help="auto, the default, takes ONNX Runtime where it can; or torch."),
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
