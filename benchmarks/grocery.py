"""The probe on the Grocery Store Dataset, and a check of it by fine-tuning ResNet-18.

python benchmarks/grocery.py probe ../shared/data/grocery FOLDER
python benchmarks/grocery.py fine-tune ../shared/data/grocery FOLDER

The stores are made in FOLDER, and used again if they are there. Both parts use the same seeded images.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import qmfdist
from qmfdist.models.classifier.preprocessing import DEVIATION, MEAN
from qmfdist.models.defaults import BACKBONE, DEFAULT_MODEL
from qmfdist.models.guide.resnet18 import load_resnet18
from qmfdist.retention.audit.plan import Plan
from qmfdist.retention.budget import points, span
from qmfdist.retention.intervals import Change
from qmfdist.retention.settings import AuditSettings
from qmfdist.sources import Geometry, load_image
from qmfdist.store.reader import Dataset

RATES, FINE_TUNED_RATES = (0.1, 0.25, 0.5, None), (0.1, 0.5)
"""In bits per pixel. None is the default quality."""
IMAGES = 800
EPOCHS, BATCH, CROP, BODY_RATE, HEAD_RATE = 5, 16, 128, 5e-4, 5e-3


def store_at(bpp: float | None, source: Path, folder: Path, workers: int | None) -> Dataset:
    path = folder / f"grocery-{bpp or 'default'}.zarr"
    if not path.exists():
        qmfdist.compress(source, path, bpp=bpp, resize=256, crop=224, workers=workers)
    return qmfdist.open(path)


def probe(source: Path, folder: Path, workers: int | None) -> None:
    for bpp in RATES:
        store = store_at(bpp, source, folder, workers)
        page = folder / f"grocery-{bpp or 'default'}.html"
        audit = qmfdist.audit(
            store, probe=True, limit=IMAGES, model=[DEFAULT_MODEL, BACKBONE], report=page, workers=workers
        )
        for result in audit.models:
            found = result.probe
            print(
                f"{result.model} at {result.bpp:.3f} bpp, {result.psnr:.1f} dB, {found.test_images} tested: "
                f"original {found.top1_original:.1%}, "
                f"trained {found.top1_trained:.1%} ({span(found.top1_trained_drop_interval)}), "
                f"decoded {found.top1_decoded:.1%} ({span(found.top1_decoded_drop_interval)}), "
                f"neighbours kept {result.neighbours.kept:.1%}",
                flush=True,
            )


def decoded(store: Dataset, indices: list[int]) -> Tensor:
    return torch.from_numpy(store.decode_batch(indices, threads=1))


def originals(store: Dataset, indices: list[int], source: Path) -> Tensor:
    geometry = Geometry.from_json(store.record.geometry)
    files = ((source / store.name(index)).read_bytes() for index in indices)
    return torch.from_numpy(np.stack([load_image(file, geometry) for file in files]))


def as_input(images: Tensor) -> Tensor:
    return (images.permute(0, 3, 1, 2) / 255 - MEAN) / DEVIATION


def trained_on(images: Tensor, labels: Tensor, classes: int) -> nn.Module:
    """Every run has the same first weights, order of images, crops and flips."""
    torch.manual_seed(0)
    model = load_resnet18().requires_grad_(True).train()
    model.fc = nn.Linear(model.fc.in_features, classes)
    model.to(memory_format=torch.channels_last)
    body = [weights for name, weights in model.named_parameters() if not name.startswith("fc.")]
    optimiser = torch.optim.AdamW([{"params": body}, {"params": model.fc.parameters()}])
    steps = len(images) // BATCH
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [BODY_RATE, HEAD_RATE], EPOCHS * steps)
    for _ in range(EPOCHS):
        for chosen in torch.randperm(len(images)).split(BATCH)[:steps]:
            corners = torch.randint(images.shape[1] - CROP + 1, (BATCH, 2)).tolist()
            batch = torch.stack(
                [images[n, y : y + CROP, x : x + CROP] for n, (y, x) in zip(chosen, corners, strict=True)]
            )
            batch = torch.where(torch.rand(BATCH, 1, 1, 1) < 0.5, batch.flip(2), batch)
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(as_input(batch)), labels[chosen]).backward()
            optimiser.step()
            schedule.step()
    return model.eval()


def right(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    with torch.inference_mode():
        return torch.cat([model(as_input(batch)).argmax(1) for batch in images.split(4)]) == labels


def beside(before: Tensor, after: Tensor) -> str:
    change = Change.between(before.numpy(), after.numpy())
    return f"{after.float().mean():.1%}, drop {points(change.drop)} ({span(change.interval)})"


def fine_tune(source: Path, folder: Path, workers: int | None) -> None:
    stores = {bpp: store_at(bpp, source, folder, workers) for bpp in FINE_TUNED_RATES}
    first = stores[FINE_TUNED_RATES[0]]
    plan = Plan.of(first, AuditSettings(classifiers=(), probe=True, limit=IMAGES))
    train, test = plan.division.fit.tolist(), np.setdiff1d(plan.positions, plan.division.fit).tolist()
    labels, test_originals = torch.tensor(first.labels).long(), originals(first, test, source)

    def right_after(images: Tensor) -> Tensor:
        return right(trained_on(images, labels[train], len(first.classes)), test_originals, labels[test])

    before = right_after(originals(first, train, source))
    print(f"from the originals: {before.float().mean():.1%} of {len(before)}", flush=True)
    for bpp, store in stores.items():
        print(f"from {bpp:g} bpp: {beside(before, right_after(decoded(store, train)))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["probe", "fine-tune"])
    parser.add_argument("source", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    (probe if given.part == "probe" else fine_tune)(given.source, given.folder, given.workers)
