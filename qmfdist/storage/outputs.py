"""Local output files: checked before the long work starts, and written whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TextIO

from qmfdist.errors import QmfdistError, UsageError


def check_writable(*paths: str | PathLike[str] | None) -> None:
    """Refuse now a file that could not be written after an hour's work. None is passed over."""
    given = [Path(path) for path in paths if path is not None]
    if len({path.resolve() for path in given}) < len(given):
        raise UsageError(f"two outputs name the same file: {', '.join(map(str, given))}")
    for path in given:
        if len(path.parts) > 1 and path.parts[0].endswith(":") and not path.drive:
            raise UsageError(f"cannot write {path}: this must be a local file, not a URL")
        if path.is_dir():
            raise UsageError(f"cannot write {path}: it is a folder")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise UsageError(f"cannot write {path}: {folder} is not a writable folder")


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[TextIO]:
    """A UTF-8 text file that takes the place of `path` once it is complete."""
    path = Path(path)
    # A pipe or a device, such as /dev/stdout, is written to and never replaced.
    special = path.exists() and not path.is_file()
    partial = path if special else path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # A name that is not UTF-8 holds lone surrogates, which are spelled out.
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        if not special:
            partial.replace(path)
    except OSError as error:
        raise QmfdistError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if not special and partial.exists():
            partial.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.buffer.write(data)
