"""The time that listing class folders on S3 takes, with 30 ms a request and two workers.

python benchmarks/bucket_listing.py [--images 1281167] [--folders 1000] [CHECKOUT ...]

Each CHECKOUT is a folder with another release's `qmfdist`, which is timed too. Each scan runs in a process
of its own. Its workers are started before the clock is, as a cluster's would be.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from qmfdist.sources import Source

DELAY = 0.03


def scan(options: dict[str, str], with_workers: bool) -> None:
    source = Source.parse("s3://bucket/train", storage_options=options)
    first = Source.parse("s3://bucket/first.jpg", storage_options=options)
    (item,) = first.scan()
    with ExitStack() as stack:
        workers = None
        if with_workers:
            from qmfdist.cluster.client import connect
            from qmfdist.cluster.settings import ClusterSettings

            cluster = stack.enter_context(connect(ClusterSettings(workers=2)))
            while cluster.threads < 2:
                time.sleep(0.1)
            cluster.check(lambda: first.check(item))
            workers = cluster.map
        start, cpu, found = time.perf_counter(), time.process_time(), [0.0]
        listing = source.scan(workers=workers, progress=lambda _: found.append(time.perf_counter() - start))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    print(f"{len(listing):,} | {found[-1]:.1f} | {seconds:.1f} | {cpu:.1f} | {listing.digest[:8]}")


def main() -> None:
    from slow_s3 import KEYS, serve

    from qmfdist.sources import imagenet

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*")
    parser.add_argument("--images", type=int, default=1_281_167)
    parser.add_argument("--folders", type=int, default=1000)
    given = parser.parse_args()
    wnids = imagenet.wnids()[: given.folders]
    with tempfile.TemporaryDirectory() as temporary:
        with Path(temporary, KEYS).open("w") as keys:
            keys.write("bucket/first.jpg\n")
            for number in range(given.images):
                wnid = wnids[number % len(wnids)]
                keys.write(f"bucket/train/{wnid}/{wnid}_{number}.JPEG\n")
        print("| code | images | s until all files are found | s in all | the driver's CPU s | digest |")
        with serve(Path(temporary), DELAY) as options:
            for checkout in ["", *given.checkouts]:
                path = os.pathsep.join(filter(None, [checkout, os.environ.get("PYTHONPATH")]))
                env = os.environ | {"PYTHONPATH": path, "AWS_EC2_METADATA_DISABLED": "true"}
                command = [sys.executable, __file__, "--scan", json.dumps([options, not checkout])]
                row = subprocess.check_output(command, env=env, text=True).strip()
                print(f"| {checkout or 'this'} | {row} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--scan"]:
        scan(*json.loads(sys.argv[2]))
    else:
        main()
