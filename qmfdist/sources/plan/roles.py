"""What a paired file is to its image: the name of its field, and its kind."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.sources import names, words
from qmfdist.sources.containers.tars import parse_cls
from qmfdist.sources.item import Entry, Part, as_entry
from qmfdist.sources.plan.stems import split_name

_TEXT = {
    "txt",
    "text",
    "cap",
    "caption",
    "captions",
    "tags",
    "prompt",
    "cls",
    "label",
    "xml",
    "html",
    "csv",
    "tsv",
}
_TEXT |= {"md", "yaml", "yml", "toml", "ini", "pts", "xmp", "svg", "jsonl", "url"}
CLS = "cls"
"""The kind of a part that marks a field as the label's file. It never reaches a listing."""

Role = tuple[tuple[str, ...], str]
"""What a file is to its image: the folders in which their paths differ, and the tail of its name."""


def differing(folder: str, image_folder: str) -> tuple[str, ...]:
    if folder == image_folder:
        return ()
    theirs = set(image_folder.split("/"))
    own = (
        re.sub(r"[-_]?\d{3,}$", "", words.without_split(part))
        for part in folder.split("/")
        if part not in theirs
    )
    return tuple(filter(None, own))


def name_roles(roles: dict[Role, int]) -> dict[int, str]:
    """A side-car is named by its tail, and a parallel folder by its name. Both, where one is not enough."""
    spellings: list[Callable[[tuple[str, ...], str], str]] = [
        lambda folders, tail: folders[-1] if folders else tail or "file",
        lambda folders, tail: ".".join(folders) or tail or "file",
        lambda folders, tail: (
            tail if folders and tail.startswith(folders[-1]) else ".".join([*folders[-1:], tail])
        ),
        lambda folders, tail: ".".join([*folders, tail]),
    ]
    counts = [Counter(spell(*role) for role in roles) for spell in spellings]
    return {
        number: next(
            (
                spell(*role)
                for spell, count in zip(spellings, counts, strict=True)
                if count[spell(*role)] == 1
            ),
            spellings[-1](*role),
        )
        for role, number in roles.items()
    }


def with_files(image: Entry, files: list[tuple[str, tuple[Any, ...]]]) -> Entry:
    """The image with its files as parts. A `.cls` file also gives its tag, and keeps its bytes beside it."""
    parts: list[Part] = [(field, _kind(file[0]), file[:6]) for field, file in files]
    if all(file[6] is None for _, file in files):
        return as_entry((*image[:7], (*image.parts, *parts), *image[8:]))
    labels = {
        field: file[6] for field, file in files if file[6] is not None and re.fullmatch(r"(\D*\.)?cls", field)
    }
    if len(labels) > 1 and "cls" not in labels:
        raise QmfdistError(
            f"{image.name} has several .cls files ({', '.join(labels)}); leave one with --exclude"
        )
    if labels:
        field = "cls" if "cls" in labels else next(iter(labels))
        parts.append((field, CLS, labels[field]))
        image = image._replace(tag=parse_cls(labels[field]))
    return image._replace(parts=(*image.parts, *parts))


def _kind(name: str) -> str:
    extension = split_name(name)[2]
    if names.is_image(name) or extension == "npy":
        return "array"
    return "json" if extension in ("json", "geojson") else "text" if extension in _TEXT else "bytes"
