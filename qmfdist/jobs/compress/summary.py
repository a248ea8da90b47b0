"""What a job reports. Each field is a key of `--json`."""

from dataclasses import dataclass, field
from typing import Any, Self

from qmfdist.jobs.compress import understanding
from qmfdist.store.reader import Dataset
from qmfdist.store.record import Record, scales


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The whole store as the job left it, and what this run did."""

    store: str
    images: int
    skipped: int
    bpp: float
    bytes_in: int
    bytes_out: int
    pixels_in: int | None
    """Before scaling and cutting. None for an older store that was scaled."""
    pixels_out: int
    codec: str
    quality: float
    classes: int
    """Those that have an image."""
    unlabelled: int
    unused_labels: int
    shards: int
    fit: dict[str, Any]
    class_names: list[str]
    labels_from: str | None
    splits: dict[str, int]
    fields: dict[str, dict[str, Any]]
    left_out: list[dict[str, Any]]
    attachments: int
    attachment_bytes: int
    field_bytes: int
    range: list[float] | None
    remarks: dict[str, int]
    seconds: float = 0.0
    shards_written: int = 0
    added: int = 0
    """Images in the shards that this run wrote."""
    changed: int = 0
    """On an append: stored images whose files have changed since, and which were left as they are."""
    repaired: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warning: str | None = None
    """Why the rate is not the one that was asked for."""
    dry_run: bool = False
    tune: Any = None
    audit: Any = None
    """These two are the results of `qmfdist.tune` and `qmfdist.audit`, where they ran."""

    def to_json(self) -> dict[str, Any]:
        results = {
            name: result and result.to_json() for name, result in (("tune", self.tune), ("audit", self.audit))
        }
        return vars(self) | results

    @classmethod
    def of(cls, store: object, record: Record, **run: Any) -> Self:
        facts = _facts(store, record)
        run["notes"] = [*run.get("notes", ()), *_remarks(facts, record)]
        return cls(**facts, **run)


def _facts(store: object, record: Record) -> dict[str, Any]:
    totals = record.totals
    assert totals
    return {
        "store": str(store),
        "images": totals.images,
        "skipped": totals.skipped,
        "bpp": totals.bpp,
        "bytes_in": totals.source_bytes,
        "bytes_out": totals.shard_bytes,
        "pixels_in": record.source_pixels,
        "pixels_out": totals.pixels,
        "codec": record.settings.codec,
        "quality": record.quality,
        "classes": totals.classes_used,
        "unlabelled": totals.unlabelled,
        "unused_labels": record.parts[-1].unused_labels,
        "shards": totals.shards,
        "fit": record.gains,
    } | understanding.of_record(record)


def _remarks(facts: dict[str, Any], record: Record) -> list[str]:
    attached = [name for part in record.parts for name in part.plan.get("attachments", ())]
    notes = list(understanding.remarks(facts, attached))
    unplaced = any("placements" not in part.plan for part in record.parts)
    if scales(record.settings) and unplaced and understanding.may_hold_coordinates(attached):
        notes.append(
            "warning: some images were stored before there was any field or attachment, and their "
            "`sample.placement` is None though they may be scaled or cut. --overwrite records it."
        )
    return notes


def describe(dataset: Dataset) -> dict[str, Any]:
    """What `info` reports: the summary without the figures of a run, the settings, and the skipped images."""
    record = dataset.record
    facts = _facts(dataset.files, record)
    return facts | {
        "attachment_names": list(dataset.attachments),
        "notes": [*record.parts[-1].plan.get("notes", ()), *_remarks(facts, record)],
        "format": record.format,
        "sources": list(dict.fromkeys(url for part in record.parts for url in part.source["urls"])),
        "options": record.settings.options,
        "geometry": record.settings.geometry,
        "skipped_images": [{"name": skip.name, "cause": skip.cause} for skip in dataset.skipped()],
    }
