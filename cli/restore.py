"""`qmfdist train-restore`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qmfdist.codecs import DEFAULT_CODEC, get_codec
from qmfdist.models.defaults import TRAINING_PAIRS, TRAINING_STEPS

from . import classifier, options
from .output import print_fields, print_json
from .progress import Meter

File = Annotated[Path, Argument(metavar="FILE", help="The .safetensors file to write.")]
Steps = Annotated[int, Option("--steps", metavar="N", min=1, help="Steps of training.")]
Pairs = Annotated[
    int, Option("--pairs", metavar="N", min=1, help="Views to encode, at 300 kB of memory each.")
]
Start = Annotated[Path | None, Option("--start", metavar="FILE", help="Go on from this filter.")]


def train_restore(
    src: options.Source,
    file: File,
    codec: options.CodecName = DEFAULT_CODEC,
    effort: options.Effort = None,
    option: options.CodecOptions = None,
    steps: Steps = TRAINING_STEPS,
    pairs: Pairs = TRAINING_PAIRS,
    start: Start = None,
    seed: options.Seed = 0,
    device: classifier.Device = None,
    storage: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Train a restoration filter for a codec, on your own images."""
    from qmfdist.models.restoration.api import train_filter
    from qmfdist.sources import Source

    source = Source.parse(src, storage_options=options.storage_options(storage))
    encoder = get_codec(codec, **options.codec_options(option, effort))
    with Meter() as meter:
        trained = train_filter(
            source,
            file,
            encoder,
            steps=steps,
            pairs=pairs,
            start=start,
            seed=seed,
            device=device or "auto",
            progress=meter,
        )
    if as_json:
        print_json(asdict(trained))
    else:
        print_fields(asdict(trained) | {"qualities": "{:.3g} to {:.3g}".format(*trained.qualities)})
