"""Single requests to S3, where s3fs's own would cost more, or ask for more than a narrow key allows."""

from collections.abc import Mapping
from typing import Any

from fsspec.asyn import sync

from qmfdist.storage.failures import StorageError
from qmfdist.storage.signed_get import SignedGet


def _short_cut(fs: Any, bucket: str) -> SignedGet:
    """Kept on the object itself: two file systems compare equal if their options do, whatever they serve."""
    known: dict[str, SignedGet] = vars(fs).setdefault("qmfdist_short_cuts", {})
    return known.get(bucket) or known.setdefault(bucket, SignedGet(fs, bucket))


def get(fs: Any, path: str, start: int = 0, end: int | None = None) -> tuple[bytes, str]:
    """An object, or a range of it, and its ETag."""
    bucket, key, version = fs.split_path(path)
    span = {"Range": f"bytes={start}-{'' if end is None else end - 1}"} if start or end is not None else {}
    short_cut = _short_cut(fs, bucket)
    if not key:
        raise IsADirectoryError("it is a bucket")
    if found := short_cut(key, span):
        return found
    request = {"Bucket": bucket, "Key": key, **({"VersionId": version} if version else {})}
    try:
        answer = fs.call_s3("get_object", **request, **span, **fs.req_kw)
    except PermissionError:
        if _first_key(fs, bucket, key) != key:  # S3 may answer so for a missing object
            raise FileNotFoundError(path) from None
        raise
    data = bytes(sync(fs.loop, answer["Body"].read))
    short_cut.missed()
    whole = answer["ResponseMetadata"]["HTTPStatusCode"] == 200  # the server may have ignored the range
    return data[start:end] if whole else data, answer.get("ETag", "")


def info(fs: Any, path: str) -> dict[str, Any]:
    """As `fs.info`, also for a key that is allowed `prefix/*` and so may not ask about `prefix` itself."""
    try:
        return dict(fs.info(path))
    except PermissionError as refusal:
        if holds_files(fs, path):
            return {"type": "directory"}
        bucket, key, _ = fs.split_path(path)
        try:
            exists = _first_key(fs, bucket, key) == key
        except PermissionError:
            exists = False
        raise (refusal if exists else FileNotFoundError(path)) from refusal.__cause__


def holds_files(fs: Any, path: str) -> bool:
    bucket, _, folder = path.partition("/")
    return _first_key(fs, bucket, folder and f"{folder}/") is not None


def _first_key(fs: Any, bucket: str, prefix: str) -> str | None:
    page = fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1, **fs.req_kw)
    return next((entry["Key"] for entry in page.get("Contents", ())), None)


def next_token(page: Mapping[str, Any], folder: object) -> str | None:
    """What asks for the page of a listing that follows this one."""
    token: str | None = page.get("NextContinuationToken")
    if page.get("IsTruncated") and not token:
        raise StorageError(
            f"{folder}: the server cut its listing short, with no way to go on; it lacks ListObjectsV2"
        )
    return token
