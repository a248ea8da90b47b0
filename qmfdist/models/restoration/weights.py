"""A filter's weights as a safetensors file, which holds no code."""

import hashlib
import json
import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qmfdist.errors import QmfdistError

FORMAT = 1
_KEY = "qmfdist-restore"


@dataclass(frozen=True, eq=False)
class Weights:
    codec: str
    qualities: tuple[float, float]
    """The lowest and the highest quality that the filter was trained on."""
    arrays: dict[str, NDArray[np.float32]]

    def to_bytes(self) -> bytes:
        from safetensors.numpy import save

        record = {"format": FORMAT, "codec": self.codec, "qualities": self.qualities}
        return save(self.arrays, {_KEY: json.dumps(record)})

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()


def read_weights(path: str | os.PathLike[str]) -> Weights:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(os.fspath(path), "numpy") as file:
            record = json.loads((file.metadata() or {})[_KEY])
            if record["format"] != FORMAT:
                raise QmfdistError(f"{path} has format {record['format']}, and this release reads {FORMAT}")
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        low, high = map(float, record["qualities"])
        if not low < high or not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError
        return Weights(record["codec"], (low, high), arrays)
    except OSError as error:
        raise QmfdistError(f"cannot read the filter {path}: {error}") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise QmfdistError(f"{path} is not a filter that `qmfdist train-restore` wrote") from error
