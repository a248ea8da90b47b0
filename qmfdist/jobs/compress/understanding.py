"""What a job understood of its source, as a store records it and as summaries report it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from qmfdist.sources import Listing, imagenet
from qmfdist.store.record import Record

_SHOWN = 5
_ANNOTATIONS = (".json", ".xml", ".mat")


def plan_of(listing: Listing, unreadable: Mapping[str, str] | None = None) -> dict[str, Any]:
    """For a part of the record. A source with nothing but class folders has almost none."""
    if not listing.has_plan:
        return {}
    failed = [{"name": name, "count": 1, "cause": cause} for name, cause in (unreadable or {}).items()]
    plan = listing.plan | {
        "left_out": [*listing.plan.get("left_out", ()), *failed[:100]],
        "attachments": [row[0] for row in islice(listing.attachments, _SHOWN)],
        "notes": list(listing.notes),
        "placements": bool(listing.fields or listing.attachments),
    }
    return {key: value for key, value in plan.items() if value}


def of_record(record: Record) -> dict[str, Any]:
    """The keys of the summary that say what was understood."""
    totals = record.totals
    assert totals
    latest = {tuple(part.source["urls"]): part.plan for part in record.parts}  # a source may have grown
    plan = {
        "labels": record.parts[-1].plan.get("labels") or record.parts[0].plan.get("labels"),
        "fields": {
            name: origin for part in record.parts for name, origin in part.plan.get("fields", {}).items()
        },
        "left_out": [entry for each in latest.values() for entry in each.get("left_out", ())],
    }
    splits = {name: totals.splits[name] for name in record.splits if name in totals.splits}
    return _keys(plan, record.classes, splits, totals.fields) | {
        "attachments": sum(row[0] for row in record.attachments),
        "attachment_bytes": sum(row[1] for row in record.attachments),
        "field_bytes": totals.field_bytes,
        "range": record.geometry.get("range"),
        "remarks": totals.remarks,
    }


def of_listing(listing: Listing) -> dict[str, Any]:
    return _keys(listing.plan, listing.classes, listing.splits, listing.fields) | {
        "attachments": len(listing.attachments),
        "attachment_bytes": sum(row[2] for row in listing.attachments),
    }


def _keys(
    plan: Mapping[str, Any], classes: Sequence[str], splits: Mapping[str, int], fields: Mapping[str, int]
) -> dict[str, Any]:
    origins = plan.get("fields", {})
    return {
        "class_names": list(classes),
        "labels_from": plan.get("labels"),
        "splits": dict(splits),
        "fields": {
            name: {"images": fields[name], "from": origins.get(name)}
            for name in sorted(fields)
            if "/" not in name
        },
        "left_out": plan.get("left_out", []),
    }


def may_hold_coordinates(attached: Sequence[str]) -> bool:
    return any(name.lower().endswith(_ANNOTATIONS) for name in attached)


def remarks(facts: Mapping[str, Any], attached: Sequence[str]) -> Iterator[str]:
    """Sentences on what was done to the images, from a summary's keys and the first attachments' names."""
    counts = facts["remarks"]

    def images(remark: str) -> str:
        return f"{counts[remark]:,} image{'s' * (counts[remark] > 1)}"

    is_subset = tuple(facts["class_names"]) == imagenet.wnids() and facts["classes"] < len(imagenet.wnids())
    if is_subset and "wnid" in (facts["labels_from"] or ""):
        yield (
            f"The labels are an ImageNet model's indices, so there are 1,000 class names, of which "
            f"{facts['classes']:,} have images. To number only those from 0, list their wnids one a line "
            "in a file, and pass it as --label-map."
        )
    if "deep" in counts and facts["range"]:
        low, high = facts["range"]
        yield (
            f"{images('deep')} with more than 8 bits got one scale, from {low:g} (black) to {high:g} "
            "(white). --range LOW,HIGH sets it."
        )
    elif "deep" in counts:
        yield (
            f"{images('deep')} with more than 8 bits got the full range of their types. --range LOW,HIGH "
            "sets one scale for all."
        )
    if "clipped" in counts:
        yield f"{images('clipped')} had values outside that range, which were clipped."
    if "alpha" in counts:
        yield (
            f"{images('alpha')} had transparency or a fourth band, which is not stored. --alpha white "
            "lays an image over white, and --alpha drop drops the band."
        )
    if "frames" in counts:
        yield f"{images('frames')} had several frames or pages, of which only the first is stored."
    if "smaller" in counts:
        yield f"{images('smaller')} would have grown, and so kept the source's bytes."
    if "coordinates" in counts or ("moved" in counts and may_hold_coordinates(attached)):
        yield (
            f"warning: {images('moved')} were turned, scaled or cut. Masks follow their images, but "
            "coordinates in fields and attachments stay as they were written: "
            "`sample.placement.points` maps them."
        )
    if "unfit" in counts:
        yield (
            f"warning: {images('unfit')} had a mask that cannot be read exactly or has another shape. It "
            "is kept as it was, and does not follow the image."
        )
    if facts["skipped"] and facts["fields"]:
        yield "The fields of the skipped images are left out with them."
