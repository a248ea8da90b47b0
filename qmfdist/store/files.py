"""A store's files, local or remote. A write is whole or absent, and on disk when it returns."""

import errno
import os
import re
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

from qmfdist.errors import QmfdistError
from qmfdist.storage.failures import NOT_IMPLEMENTED, answer
from qmfdist.storage.filesystem import ExistsError, Location, MissingError, StorageError
from qmfdist.storage.locks import flock
from qmfdist.store.layout import TEMPORARY, DamagedError

_TEMPORARY_NAME = re.compile(r"[0-9a-f]{32}\.qmfdist")
_DELETES_AT_ONCE = 32


class Files:
    """Keys are relative to the store's root."""

    def __init__(self, store: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> None:
        self.root = Location.parse(store, options)
        self.local = self.root.is_local
        self._exclusive = True

    def __str__(self) -> str:
        return str(self.root)

    def damaged(self, what: str, problem: str) -> DamagedError:
        advice = "`qmfdist verify` lists the damage, and `qmfdist compress --repair` mends it"
        return DamagedError(f"{self}: {what} {problem}; {advice}", what, problem)

    def read(self, key: str, start: int = 0, end: int | None = None) -> bytes | None:
        """None where the file is missing; fewer bytes than asked where it ends first."""
        if self.local and end is not None and end - start < 1 << 30 and hasattr(os, "pread"):
            with suppress(OSError):  # a sample's read is four times faster so; a failure is explained below
                descriptor = os.open(f"{self.root.url}/{key}", os.O_RDONLY)
                try:
                    return os.pread(descriptor, end - start, start)
                finally:
                    os.close(descriptor)
        try:
            return (self.root / key).read(start, end)
        except MissingError:
            return None

    def size(self, key: str) -> int | None:
        try:
            stat = (self.root / key).stat()
        except MissingError:
            return None
        return None if stat is None else stat.size

    def write(self, key: str, data: bytes) -> None:
        self._put(key, data, "overwrite")

    def create(self, key: str, data: bytes) -> bool:
        """Write unless the file exists. Of several writers, one succeeds; but see `check_exclusive`."""
        if self._exclusive:
            try:
                self._put(key, data, "create")
                return True
            except ExistsError:
                return False
            except StorageError as error:
                if answer(error.__cause__ or error)[0] != NOT_IMPLEMENTED:
                    raise
            self._exclusive = False
        if self.size(key) is not None:
            return False
        self.write(key, data)
        return True

    def check_exclusive(self, key: str, data: bytes) -> None:
        """Warn of a server that refuses or ignores exclusive writes. The file must have these bytes."""
        if not self.local and (self.create(key, data) or not self._exclusive):
            self._exclusive = False
            warnings.warn(
                f"the server of {self} has no exclusive writes (If-None-Match), so two jobs that start "
                "together are not kept apart: run only one job at a time on this store",
                stacklevel=2,
            )

    def ensure(self, key: str, data: bytes) -> None:
        """Write unless the file has these bytes already."""
        if self.read(key) != data:
            self.write(key, data)

    def sizes(self) -> Iterator[tuple[str, int]]:
        """Every file's key and size, but for our temporary files."""
        root, prefix = self.root, f"{self.root.path}/"
        if self.local:
            for folder, _, names in os.walk(prefix):
                for name in names:
                    if not _TEMPORARY_NAME.fullmatch(name):
                        path = os.path.join(folder, name)
                        yield path.removeprefix(prefix), os.path.getsize(path) if os.path.exists(path) else 0
        elif root.is_s3:  # page by page, since s3fs would hold the whole listing
            from qmfdist.storage.s3 import next_token

            bucket, _, prefix = prefix.partition("/")

            def request(**more: str) -> Any:
                return root.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, **more)

            page = root.retry(request)
            while True:
                found = (entry for entry in page.get("Contents", ()) if not entry["Key"].endswith("/"))
                yield from ((entry["Key"].removeprefix(prefix), entry["Size"]) for entry in found)
                if not (token := next_token(page, root)):
                    return
                page = root.retry(partial(request, ContinuationToken=token))
        else:
            for path, info in root.retry(lambda: root.fs.find(root.path, detail=True)).items():
                yield path.removeprefix(prefix), info["size"]

    def remove(self, keys: Iterable[str]) -> None:
        """One by one: fsspec's `rm` takes `out[1].zarr` for a pattern, and would empty `out1.zarr`."""
        files = (self.root / key for key in keys)
        if not self.local:
            with ThreadPoolExecutor(_DELETES_AT_ONCE) as pool:
                while some := list(islice(files, 1000)):
                    list(pool.map(lambda file: file.retry(lambda: file.fs.rm_file(file.path)), some))
            return
        for file in files:
            file.retry(partial(os.unlink, file.url))
            with suppress(OSError):  # the folder holds more
                os.rmdir(file.parent.url)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out of a local store. The system drops the lock when its holder dies.

        Where there are no locks, as on S3, jobs are kept apart by `Writer` alone.
        """
        if not self.local:
            self.root.check()
            yield
            return
        path = self.root.url
        existed = os.path.lexists(path)
        if existed and not os.path.isdir(path):
            raise QmfdistError(f"{self} is a file, not a qmfdist store")
        self.root.retry(partial(_make_folder, path))
        descriptor = self.root.retry(partial(os.open, path, os.O_RDONLY))
        try:
            try:
                flock(descriptor, wait=False)
            except BlockingIOError:
                raise QmfdistError(f"another job is writing to {self}; wait for it, or stop it") from None
            try:
                self._remove_temporary()
                yield
            finally:
                self._remove_temporary()
                if not existed:
                    with suppress(OSError):  # the job wrote something
                        os.rmdir(path)
        finally:
            os.close(descriptor)

    def _remove_temporary(self) -> None:
        folder = (self.root / TEMPORARY).url
        with suppress(OSError):
            for name in filter(_TEMPORARY_NAME.fullmatch, os.listdir(folder)):
                os.unlink(f"{folder}/{name}")
            os.rmdir(folder)

    def _put(self, key: str, data: bytes, mode: str) -> None:
        file = self.root / key
        if self.local:
            file.retry(partial(self._put_local, file.url, data, mode))
        else:
            file.retry(lambda: file.fs.pipe_file(file.path, data, mode=mode))

    def _put_local(self, path: str, data: bytes, mode: str) -> None:
        temporary = (self.root / TEMPORARY / f"{uuid.uuid4().hex}.qmfdist").url
        _make_folder(os.path.dirname(temporary))
        _make_folder(os.path.dirname(path))
        try:
            with open(temporary, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            (os.replace if mode == "overwrite" else _link)(temporary, path)
        except FileNotFoundError as error:  # where there are no locks, a second job has cleared up
            raise OSError(errno.EAGAIN, "its temporary file was removed") from error
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary)
        _sync_folder(os.path.dirname(path))


def _link(temporary: str, path: str) -> None:
    try:
        os.link(temporary, path)
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(path) from None
        os.replace(temporary, path)  # this file system has no hard links


def _make_folder(path: str) -> None:
    if not os.path.isdir(path):
        _make_folder(os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path)
        _sync_folder(os.path.dirname(path))


def _sync_folder(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
            raise
    finally:
        os.close(descriptor)
