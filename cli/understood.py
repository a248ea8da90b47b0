"""What compress and info print of how the source was understood."""

from collections.abc import Iterable, Mapping
from itertools import groupby, islice
from typing import Any

from .output import format_bytes

_SHOWN = 6


def understood(facts: Mapping[str, Any]) -> list[tuple[str, str | None]]:
    """Rows for `print_fields`, from the keys of a summary."""
    splits = {name: f"{count:,}" for name, count in facts["splits"].items()}
    if splits and not facts.get("dry_run") and (rest := facts["images"] - sum(facts["splits"].values())):
        splits["with no split"] = f"{rest:,}"
    fields = [
        f"{name} ({_count(each['images'], 'image')}), from {each['from']}"
        for name, each in facts["fields"].items()
    ]
    attached = f"{_count(facts['attachments'], 'file')}, {format_bytes(facts['attachment_bytes'])}"
    names = facts.get("attachment_names")
    return [
        ("splits", ", ".join(f"{name} {count}" for name, count in splits.items()) or None),
        ("classes", _classes(facts)),
        ("labels", facts["labels_from"] and f"from {facts['labels_from']}"),
        ("with no label", f"{facts['unlabelled']:,}" if facts["unlabelled"] else None),
        *_rows("fields", fields, 20),
        (
            "attachments",
            (attached + (f": {_some(names)}" if names else "")) if facts["attachments"] else None,
        ),
        *_rows("left out", _left_out(facts["left_out"]), 20),
        (
            "kept untouched",
            _count(facts["remarks"]["exact"], "image") if "exact" in facts["remarks"] else None,
        ),
    ]


def _classes(facts: Mapping[str, Any]) -> str:
    names, used = facts["class_names"], facts["classes"]
    if not names:
        return f"{used:,}"
    count = f"{used:,}" if used == len(names) else f"{used:,} with images, of {len(names):,}"
    return f"{count}: {_some(names)}"


def _left_out(entries: Iterable[Mapping[str, Any]]) -> list[str]:
    lines = []
    for cause, run in groupby(entries, lambda entry: entry["cause"]):
        alike = list(run)
        more = sum(entry["count"] for entry in alike[_SHOWN:])
        shown = ", ".join(entry["name"] for entry in alike[:_SHOWN])
        lines.append(shown + f" and {more:,} more" * bool(more) + f" ({cause})")
    return lines


def _some(names: list[str]) -> str:
    return ", ".join(islice(names, _SHOWN)) + ", …" * (len(names) > _SHOWN)


def _rows(title: str, lines: list[str], most: int) -> list[tuple[str, str | None]]:
    lines = (
        lines if len(lines) <= most else [*lines[:most], f"and {len(lines) - most:,} more; --json lists them"]
    )
    return [("" if number else title, line) for number, line in enumerate(lines)]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)
