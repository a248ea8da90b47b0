"""Train a small network from a store.

python examples/train.py photos.zarr
torchrun --nproc-per-node 2 examples/train.py s3://bucket/photos.zarr
"""

import argparse
import os

import torch
from torch import nn

from qmfdist.torch import BatchLoader


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a small network from a store.")
    parser.add_argument("store")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--threads", "--workers", type=int)
    args = parser.parse_args()

    loader = BatchLoader(
        args.store,
        args.batch_size,
        size=32,
        crop="random",
        flip=True,
        shuffle=True,
        drop_last=True,
        normalize=True,
        threads=args.threads,
    )
    if not loader.classes:
        parser.error("the store has no labels")

    torch.manual_seed(0)
    model: nn.Module = nn.Sequential(
        *(nn.Conv2d(3, 16, 3, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, len(loader.classes))),
    )
    if "RANK" in os.environ:  # under torchrun
        torch.distributed.init_process_group("gloo")
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

    for epoch in range(args.epochs):
        loader.set_epoch(epoch)
        correct = 0
        for images, labels in loader:
            logits = model(images)
            loss = nn.functional.cross_entropy(logits, labels, ignore_index=-1)
            optimizer.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            optimizer.step()
            correct += int((logits.argmax(1) == labels).sum())
        if os.environ.get("RANK", "0") == "0":
            print(f"epoch {epoch}: training accuracy {correct / (len(loader) * args.batch_size):.2f}")

    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
