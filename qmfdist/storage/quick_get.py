"""An S3 GET for a third of the CPU that it takes through s3fs.

It uses the s3fs client's own address, signer and connections, and skips botocore's modelling of the call.
It is only ever a short cut: on anything but success it gives None, and the caller asks s3fs.
"""

from typing import Any
from urllib.parse import quote
from weakref import WeakKeyDictionary

from botocore.awsrequest import AWSRequest
from fsspec.asyn import sync

_NOT_THIS_WAY = {301, 307, 400, 403, 501}
"""Answers that may mean another region or another kind of signature."""

_addresses: WeakKeyDictionary[Any, dict[str, str | None]] = WeakKeyDictionary()
"""For each client, the URL of each bucket, or None where the short cut does not work."""


def quick_get(fs: Any, path: str, start: int, end: int | None, etag: str | None = None) -> bytes | None:
    """An object, or a range of it; with `etag`, only if that is still the object's."""
    bucket, _, key = path.partition("/")
    if not key or fs.req_kw or fs.s3_additional_kwargs or fs.version_aware:
        return None
    headers = {"Range": f"bytes={start}-{'' if end is None else end - 1}"} if start or end is not None else {}
    headers |= {"If-Match": f'"{etag}"'} if etag else {}
    data: bytes | None = sync(fs.loop, _get, fs.s3, bucket, key, headers)
    return data


async def _get(client: Any, bucket: str, key: str, headers: dict[str, str]) -> bytes | None:
    addresses = _addresses.setdefault(client, {})
    try:
        if bucket not in addresses:
            signed = await client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"})
            addresses[bucket] = signed.partition("?")[0].removesuffix("k")
        if (address := addresses[bucket]) is None:
            return None
        request = AWSRequest("GET", address + quote(key, safe="/~"), headers)
        await client._request_signer.sign("GetObject", request)
        response = await client._endpoint.http_session.send(request.prepare())
        if response.status_code == (206 if "Range" in headers else 200):
            return bytes(await response.content)
        if response.status_code in _NOT_THIS_WAY:
            addresses[bucket] = None
    except Exception:  # also where a later botocore has moved these parts; s3fs will say what is wrong
        pass
    return None
