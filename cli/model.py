"""`qmfdist train-model`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from . import options
from .output import print_fields, print_json
from .progress import Meter

File = Annotated[Path, Argument(metavar="FILE", help="The model file to write.")]
_PHOTOS = 250


def train_model(
    src: options.Source,
    file: File,
    limit: options.Limit = _PHOTOS,
    storage: options.StorageOptions = None,
    as_json: options.Json = False,
) -> None:
    """Build a qmf model from photos, as the built-in one was built. For a dataset, use compress --fit."""
    from qmfdist.sources import Source
    from qmfdist.tools.model_file import train_model_file

    source = Source.parse(src, storage_options=options.storage_options(storage))
    with Meter() as meter:
        result = train_model_file(source, file, limit or _PHOTOS, meter)
    (print_json if as_json else print_fields)(result)
