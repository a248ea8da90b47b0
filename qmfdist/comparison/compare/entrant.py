"""A codec in a comparison, and its restoration filter if it has one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qmfdist.codecs import decode, get_codec
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.spec import Spec
from qmfdist.errors import UsageError
from qmfdist.models.restoration import SHIPPED, Restorer, load_restorer
from qmfdist.models.restoration.weights import read_weights

RESTORED = "+restore"


@dataclass(frozen=True)
class Entrant:
    spec: Spec
    codec: Codec
    restorer: Restorer | None

    @property
    def labels(self) -> list[str]:
        """One for each of its curves: plain, and then filtered."""
        return [self.spec.label, self.spec.label + RESTORED] if self.restorer else [self.spec.label]

    def round_trip(self, pixels: Pixels, quality: float) -> tuple[int, dict[str, Pixels]]:
        """The size of the bitstream, and the picture under each label."""
        data = self.codec.encode(pixels, quality)
        pictures = [decode(data)]
        if self.restorer:
            pictures.append(self.restorer(pictures[0], data, quality))
        return len(data), dict(zip(self.labels, pictures, strict=True))


def make_entrants(
    specs: Sequence[Spec], restore: bool, weights: Sequence[Path], device: str
) -> list[Entrant]:
    """`restore` adds the shipped filters. A file of `weights` goes to the codec that it was trained for."""
    names = {spec.name for spec in specs}
    files: dict[str, Path | None] = {name: None for name in SHIPPED if restore and name in names}
    for path in weights:
        name = read_weights(path).codec
        if name not in names:
            raise UsageError(f"the filter {path} was trained for {name}, which is not among the codecs")
        if files.get(name):
            raise UsageError(f"the filters {files[name]} and {path} are both for {name}")
        files[name] = path
    if restore and not files:
        load_restorer(specs[0].name)  # raises, and says how to train one
    restorers = {name: load_restorer(name, path, device) for name, path in files.items()}
    return [Entrant(spec, get_codec(spec.name, **spec.options), restorers.get(spec.name)) for spec in specs]
