"""A local folder that nothing is written outside of, and in which nothing is replaced unasked."""

import hashlib
import os
import posixpath
from itertools import count
from pathlib import Path

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.jobs.naming import own_path, safe_path
from qmfdist.storage.filesystem import Location
from qmfdist.storage.scratch import database
from qmfdist.store.reader import Dataset


class Folder:
    def __init__(self, folder: str | os.PathLike[str], dataset: Dataset, overwrite: bool) -> None:
        if not (target := Location.parse(folder)).is_local:
            raise UsageError(f"extract writes to a local folder, not to {target}")
        self.root, self._overwrite = Path(target.url).resolve(), overwrite
        if self.root.is_file():
            raise UsageError(f"{self.root} is a file; name a folder for the images")
        self._store = Path(dataset.files.root.url).resolve() if dataset.files.local else None
        self.root.mkdir(parents=True, exist_ok=True)
        self._written = database("CREATE TABLE file (path BLOB PRIMARY KEY, digest BLOB) WITHOUT ROWID")
        self.files = 0
        self.renamed: list[str] = []
        """What `add` could not write under its own name."""

    def add(self, name: str, data: bytes) -> str:
        """Write a file, and return its path: its name, unless that is unsafe or has had other bytes."""
        digest = hashlib.blake2b(data, digest_size=16).digest()
        stem, extension = posixpath.splitext(safe_path(name) or "_")
        paths = (f"{stem}~{n}{extension}" if n or own_path(name) != name else name for n in count())
        for path in paths:
            key = os.fsencode(path)
            known = self._written.execute("SELECT digest FROM file WHERE path = ?", (key,)).fetchone()
            if known is None:
                self.write(path, data)
                self._written.execute("INSERT INTO file VALUES (?, ?)", (key, digest))
                self.files += 1
                self.renamed += [f"{name} as {path}"] * (path != name)
            if known in (None, (digest,)):
                break
        return path

    def write(self, relative: str, data: bytes) -> Path:
        path = self.root / relative
        if not (real := path.resolve()).is_relative_to(self.root):
            raise QmfdistError(f"{path} leads out of {self.root} through a symbolic link")
        if self._store and real.is_relative_to(self._store):
            raise UsageError(f"{path} is inside the store; extract to another folder")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise QmfdistError(f"cannot write {path}: a file has the name of one of its folders") from None
        if os.path.lexists(path):
            if path.is_dir():
                raise QmfdistError(f"cannot write {path}: a folder has that name")
            if path.is_file() and path.read_bytes() == data:
                return path
            if not self._overwrite:
                raise QmfdistError(
                    f"{path} exists with other content; name another folder, or pass --overwrite"
                )
            path.unlink()  # not truncated, since it may be a link to another file
        with path.open("xb") as file:
            file.write(data)
        return path
