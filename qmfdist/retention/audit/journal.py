"""An audit's rows, in SQLite on the driver's disk: memory stays flat, and a killed audit resumes.

A sample's position is the primary key, so a task that ran twice still counts once.
"""

import io
import sqlite3
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.base import Pixels
from qmfdist.errors import QmfdistError
from qmfdist.models.classifier import ModelInfo
from qmfdist.reports.page import image_uri
from qmfdist.retention.audit.task import Interest, Row, Scored
from qmfdist.retention.cache import cache_folder
from qmfdist.sources.names import from_bytes, to_bytes

FORMAT = 3
PICTURES = 12
"""How many pairs of pictures are kept for the report."""

_SCHEMA = f"""
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS rows (position INTEGER PRIMARY KEY, {", ".join(Row._fields[1:])});
    CREATE TABLE IF NOT EXISTS pictures (position INTEGER PRIMARY KEY, kind, kl, original, decoded);
    CREATE TABLE IF NOT EXISTS embeddings (position INTEGER PRIMARY KEY, label, digest, original, decoded);
    CREATE TABLE IF NOT EXISTS witness (sums);
    COMMIT;
"""
_BY_INTEREST = "ORDER BY kind DESC, kl DESC, position"


class Embedded(NamedTuple):
    """Samples that have an original, with the embeddings of both."""

    positions: NDArray[np.int64]
    labels: NDArray[np.int64]
    digests: list[bytes]
    """Of the originals, as the model was given them."""
    originals: NDArray[np.float32]
    decoded: NDArray[np.float32]


class Journal:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def __contains__(self, position: int) -> bool:
        return bool(self.query("SELECT 1 FROM rows WHERE position = ?", position))

    def __len__(self) -> int:
        return int(self.query("SELECT COUNT(*) FROM rows")[0][0])

    def add(self, results: Iterable[Scored], needs_embeddings: Callable[[int], bool]) -> None:
        """Keep a task's results, all or none."""
        with self._database:
            for row, pictures, original, embedding in results:
                values = (row.position, to_bytes(row.name), *row[2:])
                self.query(f"INSERT OR IGNORE INTO rows VALUES ({', '.join('?' * len(row))})", *values)
                if original and embedding is not None and needs_embeddings(row.position):
                    vectors = original.output.embeddings.tobytes(), embedding.tobytes()
                    kept = (row.position, -1 if row.label is None else row.label, original.digest, *vectors)
                    self.query("INSERT OR IGNORE INTO embeddings VALUES (?, ?, ?, ?, ?)", *kept)
                if pictures and row.interest >= self.floor():
                    shown = (row.position, *row.interest, *map(_packed, pictures))
                    self.query("INSERT OR IGNORE INTO pictures VALUES (?, ?, ?, ?, ?)", *shown)
                    best = f"SELECT position FROM pictures {_BY_INTEREST} LIMIT {PICTURES}"
                    self.query(f"DELETE FROM pictures WHERE position NOT IN ({best})")

    def belong_to(self, model: ModelInfo) -> None:
        """Forget what a model with the same weights and other code has left."""
        earlier = self.query("SELECT sums FROM witness")
        if not (earlier and model.has_witness(np.frombuffer(earlier[0][0]))):
            with self._database:
                for table in ("rows", "pictures", "embeddings", "witness"):
                    self.query(f"DELETE FROM {table}")
                self.query("INSERT INTO witness VALUES (?)", np.array(model.witness, float).tobytes())

    def forget_unpaired(self) -> None:
        """Have the samples that had no original scored again: the user may have put it back."""
        with self._database:
            self.query("DELETE FROM rows WHERE psnr IS NULL")

    def floor(self) -> Interest:
        """The interest that a picture needs to be kept. An unchanged prediction has none."""
        last = self.query(f"SELECT kind, kl FROM pictures {_BY_INTEREST} LIMIT 1 OFFSET {PICTURES - 1}")
        return (last[0][0], last[0][1]) if last else (0, 1e-9)

    def rows(self, clauses: str = "ORDER BY position") -> Iterator[Row]:
        for position, name, *rest in self._database.execute(f"SELECT * FROM rows {clauses}"):
            yield Row(position, from_bytes(name), *rest)

    def pictures(self) -> Iterator[tuple[Row, str, str]]:
        """The most telling images, each with the `src` of its original and of its decoded picture."""
        for position, *pictures in self.query(
            f"SELECT position, original, decoded FROM pictures {_BY_INTEREST}"
        ):
            original, decoded = (image_uri(np.load(io.BytesIO(each))) for each in pictures)
            yield next(self.rows(f"WHERE position = {position}")), original, decoded

    def embedded(self, positions: NDArray[np.intp], unlike: Container[bytes] = ()) -> Embedded:
        """Those of the positions that have embeddings, less the ones whose digest is in `unlike`."""
        widths = self.query("SELECT LENGTH(original) / 4 FROM embeddings LIMIT 1")
        vectors = np.empty((2, len(positions), widths[0][0] if widths else 0), np.float32)
        found: list[int] = []
        labels, digests = [], []
        for wanted in positions.tolist():
            for position, label, digest, *pair in self.query(
                "SELECT * FROM embeddings WHERE position = ?", wanted
            ):
                if digest not in unlike:
                    vectors[:, len(found)] = [np.frombuffer(each, np.float32) for each in pair]
                    found.append(position)
                    labels.append(label)
                    digests.append(digest)
        originals, decoded = vectors[:, : len(found)]
        return Embedded(np.array(found, np.int64), np.array(labels, np.int64), digests, originals, decoded)

    def count_embedded(self, positions: NDArray[np.intp]) -> int:
        return int(
            np.isin(
                [position for (position,) in self.query("SELECT position FROM embeddings")], positions
            ).sum()
        )

    def query(self, statement: str, *values: object) -> list[Any]:
        return self._database.execute(statement, values).fetchall()


@contextmanager
def open_journal(key: str) -> Iterator[Journal]:
    """The journal of the audit that `key` identifies. It is deleted once the block ends without an error."""
    path, kept = cache_folder() / "audits" / f"{key}-{FORMAT}.sqlite", True
    try:
        database = _connect(path)
    except (OSError, sqlite3.Error) as error:  # a read-only home, or the same audit running twice
        warnings.warn(f"this audit cannot resume if it is stopped: {path}: {error}", stacklevel=1)
        database, kept = sqlite3.connect(""), False
        database.executescript(_SCHEMA)
    try:
        with closing(database):
            yield Journal(database)
    except sqlite3.Error as error:
        raise QmfdistError(
            f"cannot keep the audit's rows in {path if kept else 'a temporary file'}: {error}"
        ) from error
    if kept:
        path.unlink(missing_ok=True)


def _packed(pixels: Pixels) -> bytes:
    """Not yet as PNG: that takes long, and most pictures are pushed out by later ones."""
    file = io.BytesIO()
    np.save(file, pixels)
    return file.getvalue()


def _connect(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)  # it holds pictures of the user's data
    database = sqlite3.connect(path, timeout=0.5)
    try:
        database.executescript(_SCHEMA)
    except sqlite3.Error:
        database.close()
        raise
    return database
