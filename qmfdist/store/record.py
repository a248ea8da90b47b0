"""A store's record of itself, kept in the attributes of its root group. It holds no time and no secret."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from typing import Any

from qmfdist.codecs.rate import Rate
from qmfdist.errors import QmfdistError
from qmfdist.store import layout
from qmfdist.store.files import Files
from qmfdist.store.shard import MAGIC


@dataclass(frozen=True)
class Settings:
    """What the user asked for. A job resumes only under equal settings."""

    codec: str
    options: dict[str, Any]
    quality: float | None
    bpp: float | None
    geometry: dict[str, Any]
    fit: bool = False
    shard_size: int | None = None
    budget: dict[str, Any] | None = field(default=None, compare=False)
    """What the quality was tuned for, so that a resumed job need not tune again."""
    keep_exact: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """The run of shards that one job added: the first one, or an append."""

    source: dict[str, Any]
    listing: str
    """A digest of the source's listing when the job began."""
    job: str
    """A digest of all that decides the part's bytes. Each of its shards carries it."""
    first_shard: int = 0
    unused_labels: int = 0
    retries: bool = False
    """Whether it tries all skipped images again, and not only those whose files have changed."""
    plan: dict[str, Any] = field(default_factory=dict)
    """How the source was understood: where its `labels` and `fields` came from, and what was `left_out`."""


@dataclass(frozen=True)
class Totals:
    shards: int = 0
    images: int = 0
    skipped: int = 0
    unlabelled: int = 0
    classes_used: int = 0
    pixels: int = 0
    source_bytes: int = 0
    bitstream_bytes: int = 0
    shard_bytes: int = 0
    field_bytes: int = 0
    splits: dict[str, int] = field(default_factory=dict)
    """The images of each split."""
    fields: dict[str, int] = field(default_factory=dict)
    """The images that have each field."""
    remarks: dict[str, int] = field(default_factory=dict)
    """The images that were kept `exact`, `clipped`, and so on."""
    source_pixels: int = 0

    @property
    def bpp(self) -> float:
        return 8 * self.bitstream_bytes / self.pixels if self.pixels else 0.0


@dataclass(frozen=True)
class Record:
    settings: Settings
    rate: Rate
    classes: list[str]
    parts: list[Part]
    model: str | None = None
    """The digest of the fitted model, where the store has one."""
    gains: dict[str, Any] = field(default_factory=dict)
    totals: Totals | None = None
    """None until the last job has finished."""
    columns: dict[str, list[int]] = field(default_factory=dict)
    """The length and the CRC-32 of each column."""
    format: int = layout.FORMAT_VERSION
    """A store keeps the format that it was begun in."""
    counts_pixels: bool = False
    """Whether its shards count their images' pixels before scaling and cutting."""
    splits: list[str] = field(default_factory=list)
    """The names of the numbers in the column `split`."""
    range: list[float] | None = None
    """The values that became black and white in deep images, where the job chose them."""
    attachments: list[list[int]] = field(default_factory=list)
    """A row for each pack of attachments, as `shard_index` has one for each shard."""
    scaler: int | None = None
    """How images are scaled, where it is not by Pillow's `resize`, which is scaler 1."""

    @property
    def geometry(self) -> dict[str, Any]:
        """How the images were loaded: as was asked, with the range and the scaler that were chosen."""
        chosen = {"scaler": self.scaler or 1} | ({"range": self.range} if self.range else {})
        return self.settings.geometry | chosen

    @property
    def quality(self) -> float:
        """The images' mean quality."""
        return self.rate.quality + self.rate.share * ((self.rate.upper or 0) - self.rate.quality)

    @property
    def source_pixels(self) -> int | None:
        """Before scaling and cutting. None where the store has not counted them."""
        if self.totals is None or (scales(self.settings) and not self.counts_pixels):
            return None
        return self.totals.source_pixels or self.totals.pixels

    def part_of(self, shard: int) -> Part:
        return next(part for part in reversed(self.parts) if part.first_shard <= shard)

    def job_after(self, listing: str, first_shard: int, retries: bool) -> str:
        """The `job` of the part that adds a listing to this record. A lost record is proved by it."""
        body = asdict(self)
        if self.format == 1:  # as the release of that format had it
            keys = "settings", "rate", "classes", "parts", "model", "gains", "totals", "columns"
            body = {key: body[key] for key in keys}
            _prune(body["settings"], "keep_exact")
        return digest(layout.to_json([body, listing, first_shard, retries]))

    def to_bytes(self) -> bytes:
        body = asdict(self)
        # What a store does not use takes no room, and so a format 1 record keeps its bytes.
        _prune(body, "splits", "range", "attachments", "scaler")
        _prune(body["settings"], "keep_exact")
        _prune(body["totals"] or {}, "field_bytes", "splits", "fields", "remarks", "source_pixels")
        _prune(body, "counts_pixels")
        for part in body["parts"]:
            _prune(part, "plan")
            if self.format > 1:
                _prune(part, "retries", "unused_labels")
                _prune(part["source"], "labels", "label_map")
        return layout.group_metadata({"qmfdist": body | {"checksum": digest(layout.to_json(body))}})


def scales(settings: Settings) -> bool:
    return any(settings.geometry.get(name) for name in ("resize", "crop", "max_side"))


def _prune(mapping: dict[str, Any], *keys: str) -> None:
    for key in keys:
        if not mapping.get(key):
            mapping.pop(key, None)


def digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


class NotAStoreError(QmfdistError):
    """There is something else at that place, or nothing."""


def read_record(files: Files) -> Record:
    """The record of a store, finished or not."""
    try:
        return _parse(files, files.read(layout.ROOT))
    except NotAStoreError:
        if not (read_copy(files) or _has_a_shard(files)):
            raise
    try:
        return _parse(files, files.read(layout.ROOT))  # a job may have begun just now
    except NotAStoreError:
        raise _damaged(files) from None


def read_copy(files: Files) -> Record | None:
    """The record as its copy has it, if that is there and intact."""
    try:
        return _parse(files, files.read(layout.COPY))
    except (NotAStoreError, layout.DamagedError):
        return None


def _has_a_shard(files: Files) -> bool:
    size = files.size(key := layout.shard_key(0)) or 0
    return size > len(MAGIC) and files.read(key, size - len(MAGIC), size) == MAGIC


def _damaged(files: Files, otherwise: str = "") -> layout.DamagedError:
    problem = "is missing or damaged"
    message = f"{files}: the record in {layout.ROOT} {problem}; `qmfdist compress --repair` mends it"
    return layout.DamagedError(message + otherwise, layout.ROOT, problem)


def _parse(files: Files, data: bytes | None) -> Record:
    if data is None:
        absent = files.local and not os.path.exists(files.root.url)
        cause = "there is no such folder" if absent else f"it has no {layout.ROOT}"
        raise NotAStoreError(f"{files} is not a qmfdist store: {cause}")
    try:
        root = json.loads(data)
        body = dict(root["attributes"]["qmfdist"])
        checksum, version = body.pop("checksum"), body["format"]
        intact = checksum == digest(layout.to_json(body))
    except (ValueError, KeyError, TypeError):
        if data.startswith(b'{"attributes":{"qmfdist":{"') or (
            b'"first_shard":' in data and b'"listing":' in data
        ):
            raise _damaged(files) from None
        raise NotAStoreError(f"{files} is not a qmfdist store: its {layout.ROOT} is another's") from None
    if isinstance(version, int) and version > layout.FORMAT_VERSION:
        if not intact and files.read(layout.COPY) not in (None, data):
            raise _damaged(files, f". If it does have store format {version}, upgrade qmfdist instead")
        raise QmfdistError(
            f"{files} has store format {version}, and this release reads up to {layout.FORMAT_VERSION}; "
            "upgrade qmfdist"
        )
    if not intact or (root.get("zarr_format"), root.get("node_type")) != (3, "group"):
        raise _damaged(files)
    nested: dict[str, Any] = {
        "settings": Settings(**body["settings"]),
        "rate": Rate(**body["rate"]),
        "parts": [Part(**part) for part in body["parts"]],
        "totals": body["totals"] and Totals(**body["totals"]),
    }
    return Record(**body | nested)


def read_model(files: Files, record: Record) -> bytes | None:
    if record.model is None:
        return None
    model = files.read(layout.blob_key(layout.MODEL))
    if model is None or digest(model) != record.model:
        raise files.damaged(layout.blob_key(layout.MODEL), "is missing" if model is None else "is damaged")
    return model
