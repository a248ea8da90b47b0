"""One page of an S3 listing. s3fs's own `find` would hold all keys."""

import re
from contextlib import suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import Any, NamedTuple, Self
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from qmfdist.storage.filesystem import Location, Stat

_asked_here: ContextVar[bool] = ContextVar("qmfdist_listing", default=False)
_PARSED = "QmfdistContents"
_KEY, _SIZE = re.compile(r"<Key>([^<]+)</Key>"), re.compile(r"<Size>([0-9]+)</Size>")
_ETAG = re.compile(r'<ETag>(?:"|&quot;|&#34;)?([^<&"]+)(?:"|&quot;|&#34;)?</ETag>')
_BETWEEN = re.compile(r"</Contents>\s*<Contents>")


class Page(NamedTuple):
    keys: list[str]
    stamps: list[tuple[int, str]]
    """Each key's size and version."""
    folders: list[str]
    token: str | None
    """What asks for the next page."""


@dataclass(frozen=True)
class Pages:
    folder: Location
    bucket: str
    root: str
    """What names are relative to: nothing, or a key that ends in a slash."""
    prefix: str
    """What all wanted keys start with."""
    only_files: bool

    @classmethod
    def of(cls, folder: Location, prefix: str, only_files: bool) -> Self:
        bucket, _, root = folder.path.partition("/")
        root += "/" if root else ""
        return cls(folder, bucket, root, root + prefix, only_files)

    def get(self, after: str = "", token: str | None = None, folders_in: str | None = None) -> Page:
        """The keys after a key or a page; or with `folders_in`, what lies directly in that folder."""
        from qmfdist.storage.s3 import next_token  # botocore takes a while to import

        request = {"Bucket": self.bucket, "Prefix": max(self.prefix, folders_in or "", key=len)}
        request |= {"ContinuationToken": token} if token else {"StartAfter": after} if after else {}
        request |= {"Delimiter": "/"} if self.only_files or folders_in is not None else {}
        page = self.folder.retry(lambda: copy_context().run(self._request, request))
        listed = page.get("Contents", ())
        keys, stamps = page.get(_PARSED) or (
            [each["Key"] for each in listed],
            [Stat.of({"size": each["Size"], **each})[:] for each in listed],
        )
        folders = [each["Prefix"] for each in page.get("CommonPrefixes", ())]
        return Page(keys, stamps, folders, next_token(page, self.folder))

    def _request(self, request: dict[str, str]) -> Any:
        fs = self.folder.fs
        # With the star it comes before botocore's own search for errors, which parses the whole answer.
        fs.s3.meta.events.register("before-parse.*.ListObjectsV2", _take_contents, unique_id=_PARSED)
        _asked_here.set(True)  # for this request alone: the client has other users
        return fs.call_s3("list_objects_v2", **request, **fs.req_kw)


def _take_contents(response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: Any) -> None:
    """Cut the keys out of an answer, which saves most of botocore's time. Anything unusual is left to it."""
    if not _asked_here.get() or response_dict["status_code"] != 200:
        return
    with suppress(ElementTree.ParseError, ValueError):
        text = response_dict["body"].decode()
        start, end = text.index("<Contents>"), text.rindex("</Contents>") + len("</Contents>")
        listed, rest = text[start:end], text[:start] + text[end:]
        keys, sizes, tags = (pattern.findall(listed) for pattern in (_KEY, _SIZE, _ETAG))
        counts = {len(keys), len(sizes), len(tags), len(_BETWEEN.findall(listed)) + 1}
        if counts != {listed.count("<Contents>")} or "<!" in text or "\r" in listed:
            return
        keys = [ElementTree.fromstring(f"<a>{key}</a>").text if "&" in key else key for key in keys]
        if "<EncodingType>url<" in rest:
            keys = [unquote_plus(key) if "%" in key or "+" in key else key for key in keys]
        customized_response_dict[_PARSED] = keys, list(zip(map(int, sizes), tags, strict=True))
        response_dict["body"] = rest.encode()
