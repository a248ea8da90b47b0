"""Which classifier to run and how: what a driver sends to its workers."""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from qmfdist.errors import UsageError
from qmfdist.models.defaults import DEFAULT_MODEL
from qmfdist.models.extra import require_torch

if TYPE_CHECKING:
    from PIL import Image
    from torch import Tensor, nn


PRECISIONS = ("float32", "bfloat16", "float16")
RUNTIMES = ("auto", "torch")

Model: TypeAlias = "str | os.PathLike[str] | nn.Module"
Preprocess: TypeAlias = "Callable[[Image.Image], Tensor]"
Role: TypeAlias = Literal["classifier", "either", "backbone"]
"""With `either`, a Hugging Face model may lack a classifier. With `backbone`, any model may."""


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
    runtime: str = "auto"
    role: Role = "classifier"
    number: int = field(default=1, compare=False)
    """Its place among a job's models of the same name."""

    @property
    def shown_name(self) -> str:
        return self.name if self.number == 1 else f"{self.name} ({self.number})"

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
    runtime: str = "auto",
) -> ClassifierSpec:
    """Check the user's choices. `model` is a Hugging Face name, a folder, a .pt2 file or a module."""
    if precision not in PRECISIONS:
        raise UsageError(f"the precision must be one of {', '.join(PRECISIONS)}, not {precision!r}")
    if runtime not in RUNTIMES:
        raise UsageError(f"the runtime must be one of {', '.join(RUNTIMES)}, not {runtime!r}")
    if not isinstance(model, str | os.PathLike):
        if not hasattr(model, "state_dict"):
            raise UsageError(
                f"the model must be a name, a path or a torch.nn.Module, not {type(model).__name__}"
            )
        name = type(model).__name__
        return ClassifierSpec(
            name, device, precision, trust_code, uuid.uuid4().hex, model, preprocess, runtime
        )
    name = os.path.expanduser(model)
    local = os.path.exists(name)
    token = uuid.uuid4().hex if local or preprocess else ""
    # Workers have working folders of their own.
    name = os.path.abspath(name) if local else name
    return ClassifierSpec(name, device, precision, trust_code, token, None, preprocess, runtime)


def classifier_specs(
    probe: bool,
    model: Model | Sequence[Model] = DEFAULT_MODEL,
    preprocess: Preprocess | Sequence[Preprocess | None] | None = None,
    **running: Any,
) -> tuple[ClassifierSpec, ...]:
    """As `classifier_spec`, for one model or a list. `preprocess` serves all, or is a list too."""
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    steps: list[Any] = (
        list(preprocess) if isinstance(preprocess, list | tuple) else [preprocess] * len(models)
    )
    if not models:
        raise UsageError("the list of models is empty")
    if len(steps) != len(models):
        raise UsageError(f"a list for preprocess needs one entry for each of the {len(models)} models")
    specs: list[ClassifierSpec] = []
    for each, step in zip(models, steps, strict=True):
        spec = classifier_spec(each, preprocess=step, **running)
        namesakes = [other for other in specs if other.name == spec.name]
        if not any(other.module is spec.module and other.preprocess is step for other in namesakes):
            specs.append(replace(spec, role="backbone" if probe else "either", number=len(namesakes) + 1))
    return tuple(specs)
