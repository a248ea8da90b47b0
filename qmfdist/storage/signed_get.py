"""An S3 GET that botocore signs but does not model, for about half of the CPU that s3fs takes.

It is only ever a short cut: on anything but success it gives None, and the caller asks s3fs.
"""

import asyncio
import os
import weakref
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from aiobotocore.httpsession import AIOHTTPSession
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.utils import get_environ_proxies
from fsspec.asyn import sync

_MISSES = 3


class SignedGet:
    """Reads one bucket at the address, and with the credentials and network settings, of an s3fs."""

    def __init__(self, fs: Any, bucket: str) -> None:
        self._fs, self._bucket = weakref.proxy(fs), bucket
        self._starting = asyncio.Lock()
        self._http: Any = None
        self._worked = False
        self._misses = _MISSES if fs.req_kw or fs.s3_additional_kwargs or fs.version_aware else 0

    def __call__(self, key: str, headers: dict[str, str]) -> tuple[bytes, str] | None:
        """The body and its ETag."""
        if self._misses >= _MISSES and not self._worked:
            return None
        try:
            found: tuple[bytes, str] | None = sync(self._fs.loop, self._get, self._fs.s3, key, headers)
        except Exception:  # s3fs will say what is wrong
            return None
        self._worked |= found is not None
        return found

    def missed(self) -> None:
        """s3fs got what this could not. The bucket may be in another region, or want another signature."""
        self._misses += 1

    async def _get(self, client: Any, key: str, headers: dict[str, str]) -> tuple[bytes, str] | None:
        if self._http is None:
            async with self._starting:
                self._http = self._http or await self._start(client)
        request = AWSRequest("GET", self._address + quote(key, safe="/~"), headers)
        if credentials := self._given or (self._found and await self._found.get_frozen_credentials()):
            S3SigV4Auth(credentials, "s3", client.meta.region_name).add_auth(request)
        response = await self._http.send(request.prepare())
        body = await response.content
        success = 206 if "Range" in headers else 200
        return (body, response.headers.get("etag", "")) if response.status_code == success else None

    async def _start(self, client: Any) -> Any:
        fs, config = self._fs, client.meta.config
        signed = await client.generate_presigned_url("get_object", {"Bucket": self._bucket, "Key": "k"})
        self._address = signed.partition("?")[0].removesuffix("k")
        self._given = None if fs.anon else _given_credentials(fs)
        self._found = None if fs.anon or self._given else await fs.session.get_credentials()
        bundle = fs.session.get_config_variable("ca_bundle") or os.environ.get("REQUESTS_CA_BUNDLE", True)
        verify = fs.client_kwargs.get("verify")
        http = await AIOHTTPSession(
            verify=bundle if verify is None else verify,
            proxies=get_environ_proxies(self._address) if config.proxies is None else config.proxies,
            proxies_config=config.proxies_config,
            timeout=(config.connect_timeout, config.read_timeout),
            max_pool_connections=config.max_pool_connections,
            client_cert=config.client_cert,
        ).__aenter__()
        weakref.finalize(self, _close, http, fs.loop, os.getpid())
        return http


def _given_credentials(fs: Any) -> Any:
    """Those among the storage options. Others are found, and renewed, by botocore's session."""
    key = fs.key or fs.client_kwargs.get("aws_access_key_id")
    secret = fs.secret or fs.client_kwargs.get("aws_secret_access_key")
    return Credentials(key, secret, fs.token or fs.client_kwargs.get("aws_session_token")) if key else None


def _close(http: Any, loop: asyncio.AbstractEventLoop, process: int) -> None:
    if os.getpid() == process and loop.is_running():  # a fork has the loop, but not its thread
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(http.close(), loop).result(0.1)
