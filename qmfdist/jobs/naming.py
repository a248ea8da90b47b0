"""Names for what is written out of a store. A store's own names are its users' text, and may be anything."""

import os
import re
from collections.abc import Iterable

_LONGEST = 200
"""Bytes in one part of a path: with a suffix, this is within every common file system's limit."""
_SIGNATURES = {
    "jpg": rb"\xff\xd8",
    "png": rb"\x89PNG",
    "webp": rb"RIFF....WEBP",
    "avif": rb"....ftyp(avi[fs]|m[is]f1.{4,24}avi[fs])",
    "heic": rb"....ftyp(he[iv][cxms]|m[is]f1)",
    "jp2": rb"\0\0\0\x0cjP  ",
    "j2k": rb"\xff\x4f\xff\x51",
    "jxl": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "tif": rb"II[*+]\0|MM\0[*+]",
    "gif": rb"GIF8[79]a",
    "bmp": rb"BM....\0\0\0\0",
    "pbm": rb"P[14]\s",
    "pgm": rb"P[25]\s",
    "ppm": rb"P[36]\s",
    "qoi": rb"qoif",
    "ico": rb"\0\0\x01\0[^\0]\0",
    "npy": rb"\x93NUMPY",
}
_SPELLINGS = {"jpeg": "jpg", "jpe": "jpg", "jfif": "jpg", "mpo": "jpg", "tiff": "tif", "apng": "png"}
_SPELLINGS |= {"heif": "heic", "hif": "heic"}


def extension_of(name: str) -> str:
    """In lower case, and empty where the name has none that is fit for another file."""
    match = re.search(r"[^/]\.([A-Za-z0-9]{1,10})\Z", name)
    return match[1].lower() if match else ""


def format_named(name: str) -> str:
    """The usual extension of the format that a name claims."""
    extension = extension_of(name)
    return _SPELLINGS.get(extension, extension)


def format_of(data: bytes) -> str | None:
    """The usual extension of an image or a .npy file, by its first bytes."""
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, data, re.DOTALL)), None)


def true_extension(data: bytes, name: str) -> str:
    return format_of(data) or extension_of(name) or "bin"


def safe_path(name: str, longest: int = _LONGEST) -> str:
    """A relative path that stays inside its folder. Two names may give the same."""
    parts = (part.replace("\0", "_") for part in name.split("/") if part not in ("", "."))
    return "/".join("__" if part == ".." else os.fsdecode(os.fsencode(part)[:longest]) for part in parts)


def own_path(name: str) -> str:
    """The name itself, wherever a file can have it."""
    return name if name and safe_path(name, 255) == name else safe_path(name) or "_"


def word(name: str, also: str = "") -> str:
    """A short name of ASCII letters, digits, `_` and the characters in `also`."""
    return re.sub(rf"[^\w{re.escape(also)}]", "_", name, flags=re.ASCII)[:60].strip(".") or "_"


class Distinct:
    """Hands out names that differ from each other and from those `taken`, in any case."""

    def __init__(self, taken: Iterable[str] = (), prefix: str = "field_") -> None:
        self._taken, self._prefix = {name.lower() for name in taken}, prefix

    def __call__(self, wish: str) -> str:
        name, number = wish, 1
        while name.lower() in self._taken:
            name, number = f"{self._prefix}{f'{number}_' * (number > 1)}{wish}", number + 1
        self._taken.add(name.lower())
        return name


def counted(names: list[str], noun: str) -> str:
    """`1 file (a)`, or `3 files (such as a)`."""
    return f"1 {noun} ({names[0]})" if len(names) == 1 else f"{len(names):,} {noun}s (such as {names[0]})"
