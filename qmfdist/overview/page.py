"""Lays out the page, within a bound on its size."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from os import PathLike
from typing import Any, NamedTuple

from qmfdist.overview import text
from qmfdist.overview.balance import Tally, balance_of, tally_of
from qmfdist.overview.boxes.drawing import SCALE
from qmfdist.overview.boxes.survey import Survey, survey
from qmfdist.overview.cards import make_card
from qmfdist.overview.census import NONE, Census
from qmfdist.overview.specimen import Specimen
from qmfdist.overview.text import short, some
from qmfdist.reports.page import render, write_page
from qmfdist.sources import imagenet

LARGEST_PAGE = 16_000_000
_MOST_LISTED = 200
_MARKUP_OF_A_CARD = 200
"""What the page spends on a card beside the card itself, and its class's name."""


@dataclass(frozen=True)
class Subject:
    """A store, or what a dry run would make."""

    facts: Mapping[str, Any]
    """The keys of `info --json`."""
    classes: Sequence[str]
    splits: Sequence[str]
    attachments: Mapping[str, bytes]
    census: Census

    def class_name(self, label: int) -> str:
        if label == NONE:
            return "no label"
        name = self.classes[label] if label < len(self.classes) else str(label)
        known = imagenet.indices().get(name)
        return short(name, 80) if known is None else f"{name} {short(imagenet.names()[known], 50)}"

    def split_name(self, split: int) -> str:
        return "no split" if split == NONE else short(self.splits[split], 40)


class Strip(NamedTuple):
    """The cards of one class in one split."""

    split: int
    images: int
    cards: list[str]


def picture_side(census: Census) -> int:
    """The more samples, the smaller their pictures."""
    samples = len(census.chosen)
    return 320 if samples <= 200 else 176 if samples <= 720 else 112


def write(path: str | PathLike[str], subject: Subject, specimens: Mapping[int, Specimen]) -> None:
    """`specimens` are the census's chosen samples by index, without those that cannot be read."""
    origins = {name: each["from"] or "" for name, each in subject.facts["fields"].items()}
    boxes = survey(list(specimens.values()), origins, subject.attachments)
    is_drawn = bool(boxes.conventions) or any(specimen.masks for specimen in specimens.values())
    side = min(picture_side(subject.census), 240 if is_drawn else 156)
    values = {
        "text": text,
        "subject": subject,
        "facts": subject.facts,
        "census": subject.census,
        "balance": balance_of(subject.census, subject.classes, subject.class_name, subject.split_name),
        "tallies": _tallies(subject.facts, specimens, boxes),
        "fields": _how_fields_are_shown(subject.facts, specimens, boxes),
        "boxes": boxes,
        "read": len(specimens),
        "most_listed": _MOST_LISTED,
        "side": side,
    }
    frame = render("overview.html", sheet={}, doubted=[], unpictured="", dropped=0, **values)
    room = LARGEST_PAGE - _bytes(frame) - 200_000  # for the links to the sheet, and what it does not show
    sheet, doubted = _sheet(subject, specimens, boxes, side, room)
    shown = sum(len(strip.cards) for strips in sheet.values() for strip in strips)
    labels = [label for label in subject.census.labels.tolist() if label not in sheet]
    unpictured = some([subject.class_name(label) for label in labels[:20]], 20, len(labels))
    dropped = len(specimens) - shown
    write_page(
        path, "overview.html", sheet=sheet, doubted=doubted, unpictured=unpictured, dropped=dropped, **values
    )


def _bytes(html: str) -> int:
    return len(html.encode("utf-8", "backslashreplace"))


def _sheet(
    subject: Subject, specimens: Mapping[int, Specimen], boxes: Survey, side: int, room: int
) -> tuple[dict[int, list[Strip]], list[tuple[int, str]]]:
    """Each class's strips, and the samples with a doubt. No group gets a second card before all have one."""
    groups = subject.census.groups
    strips = [Strip(group.split, group.images, []) for group in groups]
    doubted = []
    readable = ([index for index in group.chosen if index in specimens] for group in groups)
    for turn in zip_longest(*readable):
        for group, strip, index in zip(groups, strips, turn, strict=True):
            if index is None:
                continue
            card = make_card(specimens[index], boxes)
            html = render("overview_card.html", card=card, index=index, side=side, scale=SCALE)
            heading = subject.class_name(group.label) + subject.split_name(group.split)
            cost = _bytes(html) + _MARKUP_OF_A_CARD + 6 * len(heading) * (not strip.cards)  # once escaped
            if cost <= room:
                room -= cost
                strip.cards.append(html)
                doubted += [(index, card.name)] if card.doubts else []
    sheet: dict[int, list[Strip]] = {}
    for group, strip in zip(groups, strips, strict=True):
        if strip.cards:
            sheet.setdefault(group.label, []).append(strip)
    return sheet, doubted


def _tallies(facts: Mapping[str, Any], specimens: Mapping[int, Specimen], boxes: Survey) -> list[Tally]:
    tallies = [tally_of(short(name), "boxes", counts) for name, counts in boxes.classes.items() if counts]
    for name, each in facts["fields"].items():
        if facts["labels_from"] in (f"{each['from']}, as lists", f"column {name}, as lists"):
            lists = (each.tags.get(f"{name}.name") or each.tags.get(name, ()) for each in specimens.values())
            tallies.append(tally_of(short(name), "images", Counter(tag for tags in lists for tag in tags)))
    return [tally for tally in tallies if tally.rows]


def _how_fields_are_shown(
    facts: Mapping[str, Any], specimens: Mapping[int, Specimen], boxes: Survey
) -> dict[str, str]:
    ways: dict[str, dict[str, None]] = {name: {} for name in list(facts["fields"])[:_MOST_LISTED]}
    for specimen in specimens.values():
        for name in ways.keys() & specimen.masks.keys():
            ways[name]["A picture beside the image. A mask's value 0 has no colour."] = None
        for annotation in specimen.annotations:
            for name in ways.keys() & set(annotation.fields if annotation.name in boxes.explained else ()):
                ways[name][boxes.explained[annotation.name]] = None
    seen = {name for specimen in specimens.values() for name in specimen.texts}
    return {
        name: " ".join(found) or ("Text; nothing is drawn." if name in seen else "Not among the samples.")
        for name, found in ways.items()
    }
