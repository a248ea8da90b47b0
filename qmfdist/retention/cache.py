"""The models' outputs for originals, kept on the driver's disk from one audit or tuning to the next.

The driver looks them up and sends them with the tasks, so it does not matter which worker gets an image,
and no worker writes. An entry is found by the model, the geometry and the file's version. It is used only if
the model's input is, bit for bit, what it was then, so a stale entry costs time and nothing else.
"""

import hashlib
import math
import os
import sqlite3
import time
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qmfdist.errors import UsageError
from qmfdist.models.classifier import ModelInfo, Predictions
from qmfdist.sources import Geometry, Item

if TYPE_CHECKING:
    from torch import Tensor

    from qmfdist.models.classifier.runner import Classifier

FORMAT = 1
DEFAULT_GB = 2.0
_DIGEST = 16
_PENDING = 256
"""Entries that are written at a time."""
_LOCK_SECONDS = 5

_SCHEMA = """
    PRAGMA auto_vacuum = FULL;
    CREATE TABLE IF NOT EXISTS outputs (id INTEGER PRIMARY KEY, key BLOB UNIQUE, value BLOB);
    CREATE TABLE IF NOT EXISTS uses (id INTEGER PRIMARY KEY, used REAL);
    CREATE INDEX IF NOT EXISTS by_use ON uses (used);
"""


class Known(NamedTuple):
    """A model's output for one image."""

    digest: bytes
    """Of the model's input."""
    output: Predictions
    reused: bool = False


def run_unknown(
    classifier: "Classifier", inputs: "Sequence[Tensor]", known: Sequence[Known | None]
) -> list[Known]:
    """On a worker: each input's output. The model runs only on those that are not the `known` ones."""
    digests = [_digest(ascii(each.shape).encode() + each.float().numpy().tobytes()) for each in inputs]
    found = {
        slot: was._replace(reused=True)
        for slot, was in enumerate(known)
        if was and was.digest == digests[slot]
    }
    if missing := [slot for slot in range(len(inputs)) if slot not in found]:
        outputs = classifier.run([inputs[slot] for slot in missing])
        found |= {slot: Known(digests[slot], outputs[place]) for place, slot in enumerate(missing)}
    return [found[slot] for slot in range(len(inputs))]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "qmfdist")


def cache_bytes() -> int:
    """The cache's bound."""
    text = os.environ.get("QMFDIST_CACHE_GB") or str(DEFAULT_GB)
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return int(float(text) * 1e9)
    raise UsageError(f"QMFDIST_CACHE_GB must be a number of gigabytes from 0, not {text!r}")


class OutputCache:
    """Any trouble with the file gives a warning, and the job goes on without it."""

    def __init__(self, path: Path, most_bytes: int, geometry: Geometry) -> None:
        self._path, self._most_bytes = path, most_bytes
        self._geometry = ascii((sorted(geometry.to_json().items()), geometry.scales and geometry.scaler))
        self._started = time.time()
        self._new: dict[bytes, bytes] = {}
        self._used: list[bytes] = []
        self._database: sqlite3.Connection | None = None
        if most_bytes:
            with self._guarded():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(0o600)  # embeddings tell what the user's images show
                self._database = sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None)
                self._database.executescript(_SCHEMA)

    def get(self, model: ModelInfo, item: Item | None) -> Known | None:
        if self._database and item:
            key = self._key(model, item)
            with self._guarded():
                for (value,) in self._database.execute(
                    "SELECT value FROM outputs WHERE key = ?", [key]
                ).fetchall():
                    return _unpack(key, value, model)
        return None

    def keep(self, model: ModelInfo, item: Item, known: Known) -> None:
        if not self._database:
            return
        key = self._key(model, item)
        self._used.append(key)
        if not known.reused:
            self._new[key] = _pack(key, known, model)
        if len(self._used) >= _PENDING:
            self._flush()

    def close(self) -> None:
        self._flush()
        if self._database:
            self._database.close()
            self._database = None

    def _key(self, model: ModelInfo, item: Item) -> bytes:
        file = item.url, item.place, item.size, item.version
        return _digest(
            ascii((model.fingerprint, model.precision, model.device, self._geometry, file)).encode()
        )

    def _flush(self) -> None:
        new, used, self._new, self._used = self._new, self._used, {}, []
        if database := self._database:
            with self._guarded():
                database.execute("BEGIN IMMEDIATE")
                upsert = "ON CONFLICT (key) DO UPDATE SET value = excluded.value"
                database.executemany(f"INSERT INTO outputs (key, value) VALUES (?, ?) {upsert}", new.items())
                database.executemany(
                    "INSERT OR REPLACE INTO uses SELECT id, ? FROM outputs WHERE key = ?",
                    [(self._started, key) for key in used],
                )
                self._evict(database)
                database.execute("COMMIT")

    def _evict(self, database: sqlite3.Connection) -> None:
        """The oldest job's entries go first, and of one job's the last.

        So a source that is larger than the cache keeps its first images, and does not chase itself out.
        """
        while _bytes_in_use(database) > self._most_bytes:
            last = "SELECT MAX(id) FROM uses WHERE used = (SELECT MIN(used) FROM uses)"
            [(entry,)] = database.execute(last).fetchall()
            if entry is None:
                return
            for table in ("outputs", "uses"):
                database.execute(f"DELETE FROM {table} WHERE id = ?", [entry])

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if self._database:
                self._database.close()
            self._database = None
            damaged = getattr(error, "sqlite_errorcode", 0) & 255 in (
                sqlite3.SQLITE_CORRUPT,
                sqlite3.SQLITE_NOTADB,
            )
            if damaged:
                with suppress(OSError):
                    self._path.unlink()
            then = ". The next job starts a new one" * damaged
            warnings.warn(
                f"going on without the cache of model outputs: {self._path}: {error}{then}", stacklevel=1
            )


@contextmanager
def open_cache(wanted: bool, geometry: Geometry) -> Iterator[OutputCache]:
    """The cache for originals in this geometry. One that is not `wanted` holds nothing and writes nothing."""
    cache = OutputCache(cache_folder() / f"outputs-{FORMAT}.sqlite", cache_bytes() if wanted else 0, geometry)
    try:
        yield cache
    finally:
        cache.close()


def _bytes_in_use(database: sqlite3.Connection) -> int:
    names = ("page_count", "freelist_count", "page_size")
    pages, free, size = (database.execute(f"PRAGMA {name}").fetchall()[0][0] for name in names)
    return int((pages - free) * size)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_DIGEST]


def _pack(key: bytes, known: Known, model: ModelInfo) -> bytes:
    """A checksum, the input's digest, and as float32: the model's witness, the scores and the embedding."""
    parts: Iterable[object] = model.witness, known.output.log_probabilities, known.output.embeddings
    body = known.digest + b"".join(np.asarray(part, "<f4").tobytes() for part in parts)
    return zlib.crc32(key + body).to_bytes(4) + body


def _unpack(key: bytes, value: object, model: ModelInfo) -> Known | None:
    if not isinstance(value, bytes) or value[:4] != zlib.crc32(key + value[4:]).to_bytes(4):
        return None
    numbers = np.frombuffer(value, "<f4", offset=4 + _DIGEST)
    witness, scores, embedding = np.split(numbers, np.cumsum([len(model.witness), model.classes]))
    if not model.has_witness(witness):
        return None
    return Known(value[4 : 4 + _DIGEST], Predictions(scores[None], embedding[None]))
