"""Why a request to storage failed, and whether it is worth repeating."""

import errno
import re
from collections.abc import Mapping
from typing import Any

from qmfdist.errors import QmfdistError

NOT_IMPLEMENTED = 501
_FULL = 507
_PASSING_ERRNOS = {errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.EMFILE, errno.ENFILE}
_PASSING_CODES = {
    "RequestTimeout",
    "IncompleteBody",
    "SlowDown",
    "OperationAborted",
    "ConditionalRequestConflict",
}
_NETWORK_LIBRARIES = {"aiobotocore", "aiohttp", "botocore", "http", "requests", "urllib3"}
_LASTING_NETWORK_ERRORS = re.compile(r"Credential|Profile|ParamValidation|SSL|Certificate|Config|Invalid")


class StorageError(QmfdistError):
    """Storage refused a request. The operating system's or the server's error is `__cause__`."""


class PassingError(StorageError):
    """A request kept failing for a reason that may pass. It says nothing about the file's content."""


class MissingError(StorageError, FileNotFoundError):
    """The file does not exist. A missing bucket is a plain StorageError."""


class ExistsError(StorageError, FileExistsError):
    """An exclusive write found the file already there."""


def explain(
    error: Exception, attempts: int, bucket: str | None, options: Mapping[str, object]
) -> tuple[type[StorageError], str]:
    """The error to raise, and its cause in the user's terms. `bucket` is None for a local file."""
    status, code = answer(error)
    kind: type[StorageError] = StorageError
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if code == "NoSuchBucket":
        cause = f"the bucket {bucket!r} does not exist"
    elif code in ("InvalidAccessKeyId", "SignatureDoesNotMatch"):
        cause = f"the server refused the {'secret' if 'Signature' in code else 'access'} key ({code})"
    elif code in ("ExpiredToken", "InvalidToken", "InvalidTokenId"):
        cause = f"the server refused the session token ({code}): renew the credentials"
    elif status == _FULL:
        cause = f"the server has no space left ({cause})"
    elif "Credentials" in type(error).__name__:
        cause = "no credentials found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; "
        cause += "for a public bucket, pass the storage option anon=true"
    elif isinstance(error, PermissionError) and bucket is not None:
        cause = f"access denied ({code or cause}): check the access key and its permissions"
    elif isinstance(error, FileNotFoundError | NotADirectoryError):
        kind, cause = MissingError, "no such file or folder"
    elif isinstance(error, FileExistsError) or status == 412:
        kind, cause = ExistsError, "it exists already"
    elif isinstance(error, TypeError) and any(f"'{name}'" in cause for name in _names(options)):
        cause = f"a storage option is not known: {cause}"
    elif is_unreachable(error):
        kind, cause = PassingError, f"the endpoint does not answer ({cause})"
    elif is_passing(error):
        kind, cause = (
            PassingError,
            f"still failing after {attempts} attempts: {f'{status} ' if status else ''}{cause}",
        )
    return kind, cause


def unmasked(error: Exception) -> Exception:
    """fsspec calls a file on the web missing, whatever kept it from the file."""
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and isinstance(cause, Exception) and is_passing(cause):
        return cause
    return error


def _names(options: Mapping[str, object]) -> list[str]:
    nested = (_names(value) for value in options.values() if isinstance(value, Mapping))
    return [*options, *(name for names in nested for name in names)]


def answer(error: BaseException) -> tuple[int, str]:
    """The HTTP status and S3 error code behind an error, or 0 and "" where no server answered."""
    for each in (error, error.__cause__):
        response = getattr(each, "response", None)
        if isinstance(response, dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return int(status), str(response.get("Error", {}).get("Code", ""))
        if isinstance(status := getattr(each, "status", None), int):
            return status, ""
    return 0, ""


def is_unreachable(error: Exception) -> bool:
    return type(error).__name__ in ("EndpointConnectionError", "ConnectTimeoutError", "ClientConnectorError")


def is_refusal(error: Exception) -> bool:
    """Whether other credentials might help. Each back end says so its own way, so this is by exclusion."""
    about_the_file = isinstance(error, FileNotFoundError | FileExistsError | IsADirectoryError)
    return not (about_the_file or answer(error)[0] in (412, NOT_IMPLEMENTED, _FULL) or is_passing(error))


def is_passing(error: Exception) -> bool:
    status, code = answer(error)
    if status:
        server_trouble = status >= 500 and status not in (NOT_IMPLEMENTED, _FULL)
        return server_trouble or status in (408, 429) or code in _PASSING_CODES
    if type(error).__module__.partition(".")[0] in _NETWORK_LIBRARIES:
        return not _LASTING_NETWORK_ERRORS.search(type(error).__name__)
    return isinstance(error, ConnectionError | TimeoutError) or getattr(error, "errno", 0) in _PASSING_ERRNOS


def report_unless_passing(loop: Any, context: dict[str, Any]) -> None:
    """An event loop's handler of the errors that no one awaited.

    aiohttp leaves one behind when a connection drops as it sends. The request fails too, and is retried.
    """
    error = context.get("exception")
    if not (isinstance(error, ConnectionError) and type(error).__module__.startswith("aiohttp")):
        loop.default_exception_handler(context)
