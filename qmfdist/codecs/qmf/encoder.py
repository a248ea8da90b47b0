"""The `qmf` codec and its options. It writes either version of the bitstream.

The kernels are imported on first use, so a job's driver, which only checks the options, loads no numba.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, TypeAlias

from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.checks import check_choice, check_integer
from qmfdist.codecs.qmf.goals import GOALS
from qmfdist.codecs.qmf.header import FULL, HALVED, VERSION
from qmfdist.codecs.qmf1.header import MODEL_MAGIC as MODEL_1_MAGIC
from qmfdist.codecs.registry import codec_module
from qmfdist.errors import UsageError

if TYPE_CHECKING:
    from qmfdist.codecs.qmf.factors import Factors
    from qmfdist.codecs.qmf.model import Model
    from qmfdist.codecs.qmf1.factors import Factors as Factors1
    from qmfdist.codecs.qmf1.model import Model as Model1

AnyModel: TypeAlias = "Model | Model1"
AnyFactors: TypeAlias = "Factors | Factors1"

SWEEPS = {1: 1, 2: 2, 3: 4, 4: 12, 5: 32}
"""The sweeps of descent at each effort."""
_CHROMA = {"auto": None, "halved": HALVED, "full": FULL}


@dataclass(frozen=True)
class Qmf(Codec):
    name: ClassVar[str] = "qmf"
    default_quality: ClassVar[float] = 64

    effort: int = 1
    chroma: str = "auto"
    grain: bool = True
    model: bytes | None = field(default=None, repr=False)
    goal: str = "models"
    version: int | None = None
    """Unless it is given: that of the fitted model, or else the latest."""

    def __post_init__(self) -> None:
        check_integer("effort", self.effort, 1, len(SWEEPS))
        check_choice("chroma", self.chroma, _CHROMA)
        check_choice("goal", self.goal, GOALS)
        if not isinstance(self.grain, bool):
            raise UsageError(f"grain must be true or false, not {self.grain!r}")
        if not isinstance(self.model, bytes | None):
            raise UsageError(
                f"model must be the bytes of a fitted model, not {self.model!r}; see compress --fit"
            )
        fitting = 1 if self.model and self.model.startswith(MODEL_1_MAGIC) else VERSION
        if self.version is None:
            object.__setattr__(self, "version", fitting)
        check_integer("version", self.version, 1, VERSION)
        if self.model and self.version != fitting:
            raise UsageError(f"the model is not one for version {self.version} of qmf")
        if self.version == 1 and self.goal != "models":
            raise UsageError(f"goal={self.goal} needs version {VERSION} of qmf, and this is version 1")

    def encode(self, pixels: Pixels, quality: float) -> bytes:
        return self.factors(self.load_model(), pixels, quality).encode(SWEEPS[self.effort])

    def alternatives(self) -> Sequence[Codec]:
        # An image's size jumps at the quality where its chroma stops being halved.
        return [replace(self, chroma=chroma) for chroma in ("full", "halved") if self.chroma == "auto"]

    def load_model(self) -> AnyModel:
        model: AnyModel = self._module("model").load(self.model)
        return model

    def factors(self, model: AnyModel, pixels: Pixels, quality: float) -> AnyFactors:
        goal = () if self.version == 1 else (GOALS[self.goal],)
        start = self._module("factors").Factors
        factors: AnyFactors = start(model, pixels, quality, _CHROMA[self.chroma], self.grain, *goal)
        return factors

    def decode_with(self, model: AnyModel, data: bytes) -> Pixels:
        pixels: Pixels = self._module("decoder").decode_with(model, data)
        return pixels

    def _module(self, name: str) -> ModuleType:
        return codec_module(f"{'qmf1' if self.version == 1 else 'qmf'}.{name}")
