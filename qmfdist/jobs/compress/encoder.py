"""A codec as tasks carry it: by name, so that only the sandbox loads its kernels."""

import hashlib
import socket
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qmfdist.codecs import get_codec
from qmfdist.codecs.base import Codec, Pixels
from qmfdist.codecs.rate import Rate
from qmfdist.errors import QmfdistError
from qmfdist.jobs.images import isolated, probe
from qmfdist.store.record import digest
from qmfdist.store.shard import encode_name


def lot(name: str) -> int:
    """Where a rate mixes two qualities, an image's name decides which it gets: so a repair agrees."""
    return zlib.crc32(encode_name(name))


def _noise() -> Pixels:
    """A picture that gives an encoder most of a million choices."""
    return np.frombuffer(hashlib.shake_128().digest(512 * 512 * 3), np.uint8).reshape(512, 512, 3)


@dataclass(frozen=True)
class Encoder:
    name: str
    options: dict[str, Any]
    rate: Rate
    model: bytes | None = None

    @cached_property
    def codec(self) -> Codec:
        return get_codec(self.name, **self.options, **({"model": self.model} if self.model else {}))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "codec"}

    def __call__(self, pixels: Pixels, name: str) -> tuple[int, int, bytes]:
        """The image's height, width and bitstream."""
        height, width, _ = pixels.shape
        return height, width, self.codec.encode(pixels, self.rate.quality_at(lot(name)))

    def measure(self, pixels: Pixels, name: str) -> tuple[int, int, int]:
        """The image's bytes, its pixels and its lot."""
        height, width, data = self(pixels, name)
        return len(data), height * width, lot(name)

    def fingerprint(self) -> str:
        """A digest of what this machine's encoder makes of a fixed picture."""
        made = self(probe(), "")[2] + self.codec.encode(probe(), self.codec.default_quality)
        if self.options.get("version") == 1:  # its rounding differs between processors in rare places
            made += self.codec.encode(_noise(), 70)
        return digest(made)

    def check(self, fingerprint: str) -> None:
        """On a worker: refuse to write other bytes than the driver's encoder would."""
        if isolated(self.fingerprint) != fingerprint:
            raise QmfdistError(
                f"the {self.name} encoder of a worker on {socket.gethostname()} has another fingerprint than "
                "the driver's; install the same qmfdist and Pillow on both"
                + ", and for version 1 of qmf use one kind of processor"
                * (self.options.get("version") == 1)
            )
