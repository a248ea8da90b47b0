"""Local and remote files behind one small class: opened lazily, retried, and never printed with a secret."""

import os
import random
import re
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from qmfdist.errors import QmfdistError, UsageError
from qmfdist.storage.failures import (
    ExistsError,
    MissingError,
    PassingError,
    StorageError,
    answer,
    explain,
    is_passing,
    is_refusal,
    is_unreachable,
    report_unless_passing,
    unmasked,
)

__all__ = [
    "ExistsError",
    "Location",
    "MissingError",
    "PassingError",
    "Stat",
    "StorageError",
    "is_url",
    "redact",
]

T = TypeVar("T")

ATTEMPTS = 8
FIRST_PAUSE = 0.1
"""Seconds before the second attempt. The pause doubles, so the last attempt comes after about 13 s."""

WEB_TIME = "modified "
"""Starts the version of a file whose web server gives no ETag."""

_ATTEMPTS_TO_CONNECT = 3
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|connection_string", re.IGNORECASE)

_opened: dict[tuple[int, str, str], Any] = {}
_opening: dict[int, threading.Lock] = {}
_answered: set[tuple[int, str, str]] = set()


class Stat(NamedTuple):
    size: int
    version: str
    """Changes when the file does: an ETag or a modification time."""

    @classmethod
    def of(cls, info: Mapping[str, Any] | os.stat_result) -> "Stat":
        if isinstance(info, os.stat_result):
            return cls(info.st_size, str(info.st_mtime_ns))
        stamps = (info.get(key) for key in ("ETag", "etag", "generation", "mtime", "LastModified", "created"))
        on_the_web = WEB_TIME + info["Last-Modified"] if info.get("Last-Modified") else ""
        return cls(int(info.get("size") or 0), str(next(filter(None, stamps), on_the_web)).strip('"'))


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """The text without passwords and query strings in URLs, and without the secrets among `options`."""
    text = re.sub(r"(?<=://)[^/\s]*:[^/\s]*@", "", text)
    text = re.sub(r"(https?://)[^/\s]*@", r"\1", text)
    # A short query with no `=` is rather a pattern, as in img?.png.
    text = re.sub(r"(https?://[^\s?]*)\?(\S*=|[\w%~-]{12})[^\s'\"]*", r"\1", text)
    for name, value in (options or {}).items():
        if isinstance(value, Mapping):
            text = redact(text, value)
        elif _SECRET_OPTION.search(name) and isinstance(value, str) and len(value) >= 8:
            text = text.replace(value, "***")
    return text


def _s3() -> Any:
    from qmfdist.storage import s3  # botocore takes a while to import

    return s3


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder. It pickles and survives a fork, since each process opens its own connection."""

    url: str
    """An absolute local path, or an fsspec URL."""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def parse(cls, url: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        text = re.sub(r"^(file|local)://", "", os.fspath(url))
        if not text:
            raise UsageError("the path is empty")
        text = text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))
        return cls(text, dict(options or {}))

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}", self.options)

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url), self.options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @property
    def path(self) -> str:
        """The path as `fs` wants it."""
        return self.url if self.is_local else str(self.fs._strip_protocol(self.url))

    @property
    def fs(self) -> Any:
        """This process's fsspec file system. Call it in `retry`, which also keeps its listings fresh."""
        key = self._connection()
        if (fs := _opened.get(key)) is None:
            # One lock a process, so a fork never inherits a held one. A client costs 0.1 s of CPU or more.
            with _opening.setdefault(os.getpid(), threading.Lock()):
                if (fs := _opened.get(key)) is None:
                    fs = _opened[key] = self._open()
        return fs

    def stat(self) -> Stat | None:
        """The size and version of the file, or None where this is a folder. Raises MissingError."""
        if self.is_local:
            return None if os.path.isdir(self.url) else Stat.of(self.retry(lambda: os.stat(self.url)))
        if self.is_s3 and "/" not in self.path:
            self.check()
            return None
        info = self.retry(lambda: _s3().info(self.fs, self.path) if self.is_s3 else self.fs.info(self.path))
        return None if info["type"] == "directory" else Stat.of(info)

    def check(self) -> None:
        """Fail now, and say which, if the bucket, the access key or the endpoint is wrong."""
        if self.is_s3:
            # The answer to a HEAD has no body, so only a listing tells these apart.
            self.retry(lambda: _s3().holds_files(self.fs, self.path))

    def read(self, start: int = 0, end: int | None = None, *, expect: int | None = None) -> bytes:
        """The bytes from `start` up to `end`, in one request. Fewer come back where the file ends first.

        With `expect`, a body of any other length counts as a passing failure.
        """

        def attempt() -> bytes:
            data = self._read(start, end)
            if expect is not None and len(data) != expect:
                raise ConnectionError(f"{len(data):,} bytes arrived instead of {expect:,}")
            return data

        return self.retry(attempt)

    def read_version(self, version: str) -> bytes | None:
        """A whole S3 object in one request, or None where its ETag is not `version`."""
        data, etag = self.retry(lambda: _s3().get(self.fs, self.path))
        return bytes(data) if etag.strip('"') == version else None

    def retry(self, request: Callable[[], T]) -> T:
        """Run a request on this location, again with backoff while it fails for a passing reason.

        A connection keeps the credentials that it was opened with, and they may have been replaced since.
        So a refusal is tried once more on a new one: `request` must look up `fs` each time.
        """
        attempt, connection = 0, self._connection()
        standing = None if self.is_local else _opened.get(connection)
        while True:
            try:
                if not (self.is_local or self.is_s3):
                    self.fs.invalidate_cache()
                result = request()
            except QmfdistError:
                raise
            except Exception as raised:
                error = unmasked(raised)
                if standing is not None and is_refusal(error):
                    if _opened.get(connection) is standing:  # or another thread has replaced it
                        _opened.pop(connection, None)
                    standing = None
                    continue
                attempt += 1
                # An endpoint that has never answered is more likely misspelt than restarting.
                unknown = is_unreachable(error) and connection not in _answered
                if attempt >= (_ATTEMPTS_TO_CONNECT if unknown else ATTEMPTS) or not is_passing(error):
                    server = None if self.is_local else self._server
                    kind, cause = explain(error, attempt, server, self.options)
                    raise kind(redact(f"{self}: {cause}", self.options)) from error
                time.sleep(FIRST_PAUSE * 2 ** (attempt - 1) * random.uniform(0.75, 1.25))
            else:
                _answered.add(connection)
                return result

    @property
    def _server(self) -> str:
        """The bucket or host."""
        return self.url.partition("://")[2].partition("/")[0]

    def _connection(self) -> tuple[int, str, str]:
        if self.is_local:
            return os.getpid(), "", ""
        aws = [os.environ.get(f"AWS_{name}") for name in ("ENDPOINT_URL", "PROFILE", "ACCESS_KEY_ID")]
        return os.getpid(), self.url.partition(":")[0] + self._server, repr((self.options, aws))

    def _open(self) -> Any:
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file")
        options = dict(self.options)
        if self.is_s3:
            # botocore and s3fs would each multiply the attempts of `retry` by five.
            tuned = {"max_pool_connections": 64, "retries": {"total_max_attempts": 1}}
            options["config_kwargs"] = tuned | options.get("config_kwargs", {})
            if region := options.pop("region_name", None):  # s3fs takes it only inside client_kwargs
                options["client_kwargs"] = {"region_name": region} | options.get("client_kwargs", {})
        try:
            fs = fsspec.core.url_to_fs(self.url, **options | {"skip_instance_cache": True})[0]
        except (ImportError, TypeError, ValueError) as error:
            raise UsageError(redact(f"cannot open {self}: {error}", self.options)) from None
        if self.is_s3:
            fs.retries = 1
        if fs.async_impl and isinstance(fs.dircache, fsspec.dircache.DirCache):
            fs.dircache.use_listings_cache = False  # `retry` would empty it under the event loop's hands
        if fs.async_impl and fs.loop and not fs.loop.get_exception_handler():
            fs.loop.set_exception_handler(report_unless_passing)
        return fs

    def _read(self, start: int, end: int | None) -> bytes:
        if end is not None and end <= start:
            return b""
        if self.is_local:
            with open(self.url, "rb") as file:
                file.seek(start)
                return file.read(-1 if end is None else end - start)
        try:
            if self.is_s3:
                return bytes(_s3().get(self.fs, self.path, start, end)[0])
            if start == 0 and end is None:
                return bytes(self.fs.cat_file(self.path))
            data = bytes(self.fs.cat_file(self.path, start=start, end=end))
        except OSError as error:
            if answer(error)[0] == 416:  # the range starts past the end
                return b""
            raise
        ignored = end is not None and len(data) > end - start  # a plain web server sends the whole file
        return data[start:end] if ignored else data
