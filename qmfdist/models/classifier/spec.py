"""Which classifier to run and how: what a driver sends to its workers."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

from qmfdist.errors import UsageError
from qmfdist.models.defaults import DEFAULT_MODEL
from qmfdist.models.extra import require_torch

if TYPE_CHECKING:
    from PIL import Image
    from torch import Tensor, nn


PRECISIONS = ("float32", "bfloat16", "float16")

Model: TypeAlias = "str | os.PathLike[str] | nn.Module"
Preprocess: TypeAlias = "Callable[[Image.Image], Tensor]"


@dataclass(frozen=True)
class ClassifierSpec:
    """A picklable recipe for a classifier. Make one with `classifier_spec`."""

    name: str
    device: str
    precision: str
    trust_code: bool
    token: str = ""
    """Tells apart what one name may stand for: a file that was saved again, or two modules."""
    module: nn.Module | None = field(default=None, compare=False, repr=False)
    preprocess: Preprocess | None = field(default=None, compare=False, repr=False)

    def require(self) -> None:
        """Say what to install, if this process could not run the classifier."""
        require_torch(
            "running a classifier", transformers=self.module is None and not os.path.isfile(self.name)
        )


def classifier_spec(
    model: Model = DEFAULT_MODEL,
    *,
    device: str = "auto",
    precision: str = "float32",
    trust_code: bool = False,
    preprocess: Preprocess | None = None,
) -> ClassifierSpec:
    """Check the user's choices. `model` is a Hugging Face name, a folder, a .pt2 file or a module."""
    if precision not in PRECISIONS:
        raise UsageError(f"the precision must be one of {', '.join(PRECISIONS)}, not {precision!r}")
    if not isinstance(model, str | os.PathLike):
        if not hasattr(model, "state_dict"):
            raise UsageError(
                f"the model must be a name, a path or a torch.nn.Module, not {type(model).__name__}"
            )
        name = type(model).__name__
        return ClassifierSpec(name, device, precision, trust_code, uuid.uuid4().hex, model, preprocess)
    name = os.path.expanduser(model)
    local = os.path.exists(name)
    token = uuid.uuid4().hex if local or preprocess else ""
    # Workers have working folders of their own.
    name = os.path.abspath(name) if local else name
    return ClassifierSpec(name, device, precision, trust_code, token, None, preprocess)
