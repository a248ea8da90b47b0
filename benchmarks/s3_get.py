"""The CPU that one ranged GET costs through s3fs, through qmfdist, and through obstore if it is installed."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from slow_s3 import serve

from qmfdist.storage.ahead import REQUESTS
from qmfdist.storage.filesystem import Location

BYTES, FILES, READS, ROUNDS = 40_000, 200, 1000, 5


def ways(options: dict[str, str]) -> dict[str, Callable[[str], bytes]]:
    bucket = Location("s3://bucket", options)
    found = {
        "s3fs": lambda key: bucket.fs.cat_file(f"bucket/{key}", start=0, end=BYTES),
        "qmfdist": lambda key: (bucket / key).read(0, BYTES),
    }
    if find_spec("obstore"):
        from obstore.store import S3Store

        keys = {"access_key_id": options["key"], "secret_access_key": options["secret"]}
        store = S3Store(
            "bucket", endpoint=options["endpoint_url"], client_options={"allow_http": True}, **keys
        )
        found["obstore"] = lambda key: bytes(store.get_range(key, start=0, end=BYTES))
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(REQUESTS) as pool:
        Path(folder, "bucket").mkdir()
        for number in range(FILES):
            Path(folder, "bucket", str(number)).write_bytes(os.urandom(2 * BYTES))
        keys = [str(number % FILES) for number in range(READS)]
        with serve(Path(folder), delay=0.005) as options:
            readers = ways(options)
            seconds: dict[str, list[float]] = {name: [] for name in readers}
            for _ in range(ROUNDS):
                for name, read in readers.items():
                    began = time.process_time()
                    assert set(map(len, pool.map(read, keys))) == {BYTES}
                    seconds[name].append((time.process_time() - began) / READS)
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    for name, median in medians.items():
        print(f"{name:10} {median * 1e6:5.0f} µs of CPU  {median / medians['s3fs']:.2f}× s3fs")


if __name__ == "__main__":
    main()
