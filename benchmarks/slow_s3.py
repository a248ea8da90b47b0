"""A folder served as S3 on loopback, with a delay on every request. Each subfolder is a bucket.

Moto takes milliseconds of CPU for a request, which on a small machine would be measured instead of the
client. This speaks just enough of the protocol to list, read, write and delete, and checks no key.
"""

import asyncio
import os
import socket
import subprocess
import sys
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.sax.saxutils import escape

from aiohttp import web

KEYS = "keys.txt"
"""A file in the folder may name more keys, one a line. They are listed, but cannot be read."""


@contextmanager
def serve(folder: Path, delay: float) -> Iterator[dict[str, str]]:
    """Run the server in a process of its own, and give the storage options that reach it."""
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        command = [sys.executable, __file__, str(folder), str(delay), str(listener.fileno())]
        server = subprocess.Popen(command, pass_fds=[listener.fileno()])
        try:
            yield {"endpoint_url": f"http://127.0.0.1:{listener.getsockname()[1]}", "key": "a", "secret": "b"}
        finally:
            server.kill()
            server.wait()


class Server:
    def __init__(self, root: Path, delay: float) -> None:
        self.root, self.delay = root, delay
        self.sizes = {str(p.relative_to(root)): p.stat().st_size for p in root.rglob("*") if p.is_file()}
        if (root / KEYS).exists():
            self.sizes |= dict.fromkeys((root / KEYS).read_text().split(), 110_000)
        self.keys = sorted(self.sizes)

    async def answer(self, request: web.Request) -> web.Response:
        body = await request.read()
        await asyncio.sleep(self.delay)
        key = request.path.strip("/")
        if "/" not in key:
            return self.listing(key, request)
        if request.method == "PUT":
            return self.put(key, body, exclusive="If-None-Match" in request.headers)
        if request.method == "DELETE":
            if self.sizes.pop(key, None) is not None:
                del self.keys[bisect_left(self.keys, key)]
                (self.root / key).unlink()
            return web.Response(status=204)
        if key not in self.sizes:
            return web.Response(status=404, text="<Error><Code>NoSuchKey</Code></Error>")
        size, headers = self.sizes[key], {"ETag": f'"{self.sizes[key]}"'}
        if request.method == "HEAD":
            return web.Response(headers=headers | {"Content-Length": str(size)})
        start, end, _ = request.http_range.indices(size)
        with open(f"{self.root}/{key}", "rb") as file:
            data = os.pread(file.fileno(), end - start, start)
        if "Range" in request.headers:
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
        return web.Response(body=data, status=206 if "Range" in request.headers else 200, headers=headers)

    def put(self, key: str, body: bytes, exclusive: bool) -> web.Response:
        if exclusive and key in self.sizes:
            return web.Response(status=412, text="<Error><Code>PreconditionFailed</Code></Error>")
        if ".." in key.split("/"):
            return web.Response(status=400)
        (self.root / key).parent.mkdir(parents=True, exist_ok=True)
        (self.root / key).write_bytes(body)
        if key not in self.sizes:
            self.keys.insert(bisect_left(self.keys, key), key)
        self.sizes[key] = len(body)
        return web.Response(headers={"ETag": f'"{len(body)}"'})

    def listing(self, bucket: str, request: web.Request) -> web.Response:
        query = request.query
        prefix, entries = f"{bucket}/{query.get('prefix', '')}", list[str]()
        after = f"{bucket}/{query['start-after']}\0" if query.get("start-after") else ""
        at = int(query.get("continuation-token", bisect_left(self.keys, max(prefix, after))))
        end = bisect_left(self.keys, prefix + "\U0010ffff")
        while at < end and len(entries) < int(query.get("max-keys", 1000)):
            key = self.keys[at]
            if query.get("delimiter") and (cut := key.find("/", len(prefix)) + 1):
                entries.append(
                    f"<CommonPrefixes><Prefix>{escape(key[len(bucket) + 1 : cut])}</Prefix></CommonPrefixes>"
                )
                at = bisect_left(self.keys, key[:cut] + "\U0010ffff")
                continue
            name, size = escape(key[len(bucket) + 1 :]), self.sizes[key]
            entries.append(
                f'<Contents><Key>{name}</Key><Size>{size}</Size><ETag>"{size}"</ETag>'
                "<LastModified>2025-01-01T00:00:00.000Z</LastModified></Contents>"
            )
            at += 1
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{at}</NextContinuationToken>" * (
            at < end
        )
        page = f"<KeyCount>{len(entries)}</KeyCount>{more}{''.join(entries)}"
        return web.Response(text=f"<ListBucketResult>{page}</ListBucketResult>")


if __name__ == "__main__":
    application = web.Application(client_max_size=1 << 32)
    application.router.add_route("*", "/{key:.*}", Server(Path(sys.argv[1]), float(sys.argv[2])).answer)
    web.run_app(application, sock=socket.socket(fileno=int(sys.argv[3])), print=None, access_log=None)
