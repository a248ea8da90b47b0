"""The audit's speed in torch, in ONNX Runtime and with a warm cache; and the restoration filter's cost.

python benchmarks/audit_speed.py [IMAGES [ROUNDS [CHECKOUT]]]

CHECKOUT is a folder with another release's `qmfdist`, whose audit of the same images is timed in each round.
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage import data

import qmfdist
from qmfdist.cluster.client import connect
from qmfdist.cluster.settings import ClusterSettings
from qmfdist.models.classifier import DEFAULT_MODEL
from qmfdist.models.classifier.pretrained import load_pretrained
from qmfdist.models.devices import supports
from qmfdist.models.restoration.module import RestorationFilter

SIDE = 224
RELEASED = """
import qmfdist, sys
qmfdist.compress(sys.argv[1], sys.argv[2], bpp=0.5)
print(qmfdist.audit(sys.argv[2], device="cpu").images_per_second)
"""


def write_crops(folder: Path, count: int) -> None:
    random, photos = (
        np.random.default_rng(0),
        [data.astronaut(), data.chelsea(), data.coffee(), data.rocket()],
    )
    folder.mkdir()
    for index in range(count):
        photo = photos[index % len(photos)]
        top, left = (random.integers(length - SIDE) for length in photo.shape[:2])
        Image.fromarray(photo[top : top + SIDE, left : left + SIDE]).save(folder / f"{index}.jpg", quality=95)


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def filter_cost(precision: str) -> str:
    model, _ = load_pretrained(DEFAULT_MODEL)
    layer, batch = RestorationFilter(30), torch.rand(4, 3, SIDE, SIDE)
    torch.set_num_threads(1)
    with torch.inference_mode(), torch.autocast("cpu", enabled=precision == "bfloat16"):
        filtering, passing = (
            min(seconds(partial(f, batch)) for _ in range(3)) / len(batch) for f in (layer, model)
        )
    return f"{precision}: the filter takes {filtering / passing:.1%} of ResNet-50's {1000 * passing:.0f} ms"


def audited(store: Path, client: Any, **options: Any) -> tuple[float, float]:
    """Images a second, and images a second of the driver's and the workers' CPU time, after start-up."""
    marks = []

    def progress(_stage: str, done: int, total: int, _resumed: int) -> None:
        if done in (0, total):
            marks.append(time.process_time() + sum(client.run(time.process_time).values()))

    result = qmfdist.audit(store, device="cpu", client=client, progress=progress, **options)
    return result.images_per_second or 0.0, result.images / (marks[1] - marks[0])


def released_speed(checkout: str, source: Path) -> float:
    command = [sys.executable, "-c", RELEASED, str(source), str(source.with_name("released.zarr"))]
    return float(subprocess.check_output(command, cwd=checkout))


def main(count: int = 96, rounds: int = 3, checkout: str | None = None) -> None:
    ways: dict[str, dict[str, Any]] = {
        "torch": {"runtime": "torch", "cache": False},
        "ONNX Runtime": {},
        "ONNX Runtime, cached": {},
    }
    if supports(torch.device("cpu"), torch.bfloat16):
        ways["torch, bfloat16"] = {"precision": "bfloat16", "cache": False}
    speeds: dict[str, list[tuple[float, float]]] = {name: [] for name in ways}
    answers, released = {}, []
    with tempfile.TemporaryDirectory() as scratch, connect(ClusterSettings()) as cluster:
        source, store, table = (Path(scratch, name) for name in ("photos", "store.zarr", "rows.csv"))
        write_crops(source, count)
        client = cluster._client
        qmfdist.compress(source, store, bpp=0.5, client=client)
        qmfdist.audit(store, limit=9, cache=False, runtime="torch", client=client)  # loads the kernels
        for turn in range(rounds):
            os.environ["XDG_CACHE_HOME"] = str(Path(scratch, f"cache-{turn}"))
            released += [released_speed(checkout, source)] if checkout else []
            for name, options in ways.items():
                speeds[name].append(audited(store, client, csv=table, **options))
                with table.open() as file:
                    rows = csv.DictReader(file)
                    answers[name] = [
                        row[f"predicted_{side}"] for row in rows for side in ("original", "decoded")
                    ]
    for name, found in speeds.items():
        wall, cpu = np.median(found, axis=0)
        wall_ratio, cpu_ratio = np.median(np.divide(found, speeds["torch"]), axis=0)
        same = sum(ours == torchs for ours, torchs in zip(answers[name], answers["torch"], strict=True))
        print(
            f"{name}: {wall:.1f} images/s ({wall_ratio:.2f}× torch), "
            f"{cpu:.1f} a CPU second ({cpu_ratio:.2f}×); {same} of {2 * count} predictions as torch's",
            flush=True,
        )
        if released:
            ratio = np.median([speed / theirs for (speed, _), theirs in zip(found, released, strict=True)])
            print(f"  {ratio:.2f}× the {np.median(released):.1f} images/s of {checkout}")
    for precision in dict.fromkeys(options.get("precision", "float32") for options in ways.values()):
        print(filter_cost(precision))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
