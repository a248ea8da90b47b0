"""Codecs and their options as text, such as `avif:speed=6,10`."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from qmfdist.codecs.registry import CODEC_NAMES, option_names, proper_name
from qmfdist.errors import UsageError

_COMMA = re.compile(r",(?![^\[]*\])")  # outside brackets


def parse_value(text: str) -> Any:
    """A JSON value where the text is one, `none` as None, and otherwise the text itself."""
    try:
        return json.loads(text)
    except ValueError:
        return {"none": None, "true": True, "false": False}.get(text.lower(), text)


@dataclass(frozen=True)
class Spec:
    """A codec's name, with the options that were asked for."""

    name: str
    options: dict[str, Any]

    @property
    def label(self) -> str:
        """The text that parses back to this."""
        texts = (f"{key}={_text(value)}" for key, value in self.options.items())
        return ":".join([self.name, *texts])


def _text(value: object) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def parse_specs(
    texts: Iterable[str], shared: Mapping[str, str] | None = None, peers: Iterable[str] = ()
) -> list[Spec]:
    """One spec for each codec and each combination of its options' values, in order.

    Commas separate both codecs and values. A `shared` option goes to every codec that has it.
    `peers` are further names, which take no options.
    """
    shared = shared or {}
    names = (*CODEC_NAMES, *peers)
    spellings = "|".join(names).replace("jpeg", "jpe?g")
    specs, unused = {}, set(shared)
    for text in texts:
        for one in map(proper_name, re.split(rf",\s*(?=(?:{spellings})(?:$|[,:]))", text.strip())):
            name, *pairs = re.split(r":(?=[a-z_]+=)", one)  # a value may hold colons, as 4:4:4 does
            if name not in names:
                raise UsageError(
                    f"cannot read {one!r} as a codec: write NAME or NAME:KEY=VALUE, with {', '.join(names)}"
                )
            known = option_names(name) if name in CODEC_NAMES else []
            unused -= set(known)
            sweeps = {key: values for key, values in shared.items() if key in known}
            sweeps |= dict(pair.split("=", 1) for pair in pairs)
            if sweeps and name not in CODEC_NAMES:
                raise UsageError(f"{name} takes no options")
            for values in product(*map(_COMMA.split, sweeps.values())):
                spec = Spec(name, dict(zip(sweeps, map(parse_value, values), strict=True)))
                specs[spec.label] = spec
    if unused:
        raise UsageError(f"none of these codecs has the option {min(unused)!r}")
    return list(specs.values())


def find_label(labels: list[str], wanted: str | None, role: str) -> str:
    """The label that the user named, or else the first."""
    wanted = wanted and proper_name(wanted)
    if wanted is not None and wanted not in labels:
        raise UsageError(f"the {role} {wanted!r} is not among the codecs: {', '.join(labels)}")
    return wanted or labels[0]
