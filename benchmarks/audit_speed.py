"""The audit's speed in torch, in ONNX Runtime and with a warm cache; and the restoration filter's cost.

python benchmarks/audit_speed.py [IMAGES [ROUNDS]]
"""

import csv
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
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


def main(count: int = 48, rounds: int = 3) -> None:
    ways: dict[str, dict[str, Any]] = {
        "torch": {"runtime": "torch", "cache": False},
        "ONNX Runtime": {},
        "ONNX Runtime, cached": {},
    }
    if supports(torch.device("cpu"), torch.bfloat16):
        ways["torch, bfloat16"] = {"precision": "bfloat16", "cache": False}
    speeds: dict[str, list[float]] = {name: [] for name in ways}
    answers = {}
    with tempfile.TemporaryDirectory() as scratch, connect(ClusterSettings()) as cluster:
        source, store, table = (Path(scratch, name) for name in ("photos", "store.zarr", "rows.csv"))
        write_crops(source, count)
        client = cluster._client
        qmfdist.compress(source, store, bpp=0.5, client=client)
        qmfdist.audit(store, limit=16, cache=False, runtime="torch", client=client)  # loads the kernels
        for turn in range(rounds):
            os.environ["XDG_CACHE_HOME"] = str(Path(scratch, f"cache-{turn}"))
            for name, options in ways.items():
                result = qmfdist.audit(store, device="cpu", csv=table, client=client, **options)
                speeds[name].append(result.images_per_second or 0.0)
                with table.open() as file:
                    rows = csv.DictReader(file)
                    answers[name] = [
                        row[f"predicted_{side}"] for row in rows for side in ("original", "decoded")
                    ]
    for name, found in speeds.items():
        ratios = [ours / torchs for ours, torchs in zip(found, speeds["torch"], strict=True)]
        same = sum(ours == torchs for ours, torchs in zip(answers[name], answers["torch"], strict=True))
        print(
            f"{name}: {median(found):.1f} images/s, {median(ratios):.2f}× torch "
            f"({min(ratios):.2f} to {max(ratios):.2f}); {same} of {2 * count} predictions as torch's"
        )
    for precision in dict.fromkeys(options.get("precision", "float32") for options in ways.values()):
        print(filter_cost(precision))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
