"""One rank of a run under a framework. Each rank writes the indices that it saw of each loader, by epoch."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler

from qmfdist.torch import BatchLoader, ImageDataset, StreamingDataset

framework, store, folder = sys.argv[1:]
FIELDS, EPOCHS = ("image", "index"), 2


def loaders():
    def streaming(**options):
        return DataLoader(StreamingDataset(store, np.array, fields=FIELDS, batch_size=4), 4, **options)

    images = ImageDataset(store, np.array, fields=FIELDS)
    order = {"sampler": DistributedSampler(images)} if framework == "torchrun" else {"shuffle": True}
    return {
        "batches": BatchLoader(store, 4, size=8, crop="random", shuffle=True, fields=FIELDS),
        "images": DataLoader(images, 4, **order),
        "streaming": streaming(),
        "streaming with workers": streaming(num_workers=1),
    }


def loss(model, images):
    return model(images.float().flatten(1).mean(1, keepdim=True) / 255).square().mean()


def by_hand(model, loader, backward, dataset):
    for epoch in range(EPOCHS):
        for each in (loader, getattr(loader, "sampler", None), dataset):
            if hasattr(each, "set_epoch"):
                each.set_epoch(epoch)
        seen = []
        for images, indices in loader:
            backward(loss(model, images))  # this waits for the other rank
            seen += indices.tolist()
        yield seen


def under_torchrun():
    torch.distributed.init_process_group("gloo")
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
    for name, loader in loaders().items():
        yield name, list(by_hand(model, loader, torch.Tensor.backward, getattr(loader, "dataset", None)))


def under_accelerate():
    from accelerate import Accelerator
    from accelerate.data_loader import prepare_data_loader

    accelerator = Accelerator(cpu=True)
    model = accelerator.prepare(torch.nn.Linear(1, 1))
    for name, loader in loaders().items():
        dataset = getattr(loader, "dataset", None)
        yield name, list(by_hand(model, accelerator.prepare(loader), accelerator.backward, dataset))
    loader = loaders()["streaming with workers"]
    sharded = prepare_data_loader(loader, dispatch_batches=False)
    yield "streaming, not dispatched", list(by_hand(model, sharded, accelerator.backward, loader.dataset))


def under_lightning():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, dataset):
            super().__init__()
            self.layer, self.seen, self.dataset = torch.nn.Linear(1, 1), [], dataset

        def on_train_epoch_start(self):
            self.seen.append([])

        def on_train_epoch_end(self):
            if hasattr(self.dataset, "set_epoch"):
                self.dataset.set_epoch(self.current_epoch + 1)

        def training_step(self, batch):
            self.seen[-1] += batch[1].tolist()
            return loss(self.layer, batch[0])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    for name, loader in loaders().items():
        module = Module(getattr(loader, "dataset", None))
        lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=EPOCHS, **quiet).fit(
            module, loader
        )
        yield name, module.seen


seen = dict(globals()[f"under_{framework}"]())
Path(folder, f"{torch.distributed.get_rank()}.json").write_text(json.dumps(seen))
torch.distributed.barrier()
torch.distributed.destroy_process_group()
