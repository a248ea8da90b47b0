"""What a file's name says: image, archive or clutter."""

import posixpath
import re
from functools import lru_cache

IMAGE_SUFFIXES = frozenset(
    {".apng", ".avif", ".bmp", ".dib", ".gif", ".j2k", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".mpo"}
    | {".pbm", ".pgm", ".png", ".pnm", ".ppm", ".qmf", ".qoi", ".tga", ".tif", ".tiff", ".webp"}
    | {".ico", ".pcx"}
    # These need the extra `formats`. Without it, a job says so instead of passing them over.
    | {".heic", ".heif", ".hif", ".jxl"}
)
_ARCHIVE_SUFFIXES = {
    "tar": (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz"),
    "zip": (".zip",),
    "parquet": (".parquet", ".pq"),
    "arrow": (".arrow", ".feather"),
}
LIST_SUFFIXES = (".txt", ".lst", ".list", ".csv", ".tsv", ".jsonl")
_ANY_ARCHIVE = tuple(suffix for suffixes in _ARCHIVE_SUFFIXES.values() for suffix in suffixes)
_CLUTTER_FOLDERS = {
    "__MACOSX",
    "__pycache__",
    "@eaDir",
    "lost+found",
    "$RECYCLE.BIN",
    "System Volume Information",
}


def is_image(name: str) -> bool:
    return name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def archive_kind(name: str) -> str | None:
    lower = name.lower()
    if not lower.endswith(_ANY_ARCHIVE):
        return None
    return next((kind for kind, suffixes in _ARCHIVE_SUFFIXES.items() if lower.endswith(suffixes)), None)


def archive_stem(name: str) -> str:
    """The folder that an archive stands for: `train/n01440764.tar.gz` gives `train/n01440764`."""
    stem = posixpath.splitext(name)[0]
    return stem[:-4] if stem.lower().endswith(".tar") else stem


def is_shard(archive: str) -> bool:
    """Whether an archive is a numbered part of a dataset, as `train-0007.tar`, and so names no class."""
    stem = posixpath.basename(archive_stem(archive))
    numbered = re.search(r"([-_. ]|part|shard|batch)\d+$|\d{3}$", stem) and not re.fullmatch(r"n\d{8}", stem)
    return bool(numbered) or archive_kind(archive) in ("parquet", "arrow")


def is_clutter_folder(name: str) -> bool:
    return name in _CLUTTER_FOLDERS or (name.startswith(".") and name not in (".", ".."))


def is_clutter(path: str) -> bool:
    """Whether an operating system or an editor left this file, judged by its relative path."""
    folder, _, name = path.rpartition("/")
    return name.startswith("._") or _is_in_clutter(folder)


@lru_cache(maxsize=16)
def _is_in_clutter(folder: str) -> bool:
    return any(map(is_clutter_folder, folder.split("/")))


def tidy(path: str) -> str:
    """A member's path without empty and `.` parts."""
    if not ("//" in path or "./" in path or path.startswith("/") or path.endswith(("/", "."))):
        return path
    return "/".join(part for part in path.split("/") if part not in ("", "."))


def to_bytes(name: str) -> bytes:
    try:
        return name.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # JSON can spell half a character
        return name.encode("utf-8", "backslashreplace")


def from_bytes(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")
