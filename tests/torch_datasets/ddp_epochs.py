"""One rank of a DDP run. Rank 0 prints the labels of every rank's batches."""

import json
import os
import sys
from itertools import islice

import numpy as np
import torch
from torchdata.stateful_dataloader import StatefulDataLoader

from qmfdist.torch import StreamingDataset


def loader(**options):
    dataset = StreamingDataset(sys.argv[1], np.array, batch_size=6, cache_bytes=int(sys.argv[2]), **options)
    return StatefulDataLoader(dataset, 6, num_workers=2)


def train(batches):
    """Each step waits for the other rank, so this hangs unless both have as many batches."""
    for images, labels in batches:
        model(images.float().mean((1, 2)) / 255).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()
        yield labels.tolist()


torch.distributed.init_process_group("gloo")
del os.environ["RANK"], os.environ["WORLD_SIZE"]  # the dataset must ask the process group
model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 1))
optimizer = torch.optim.SGD(model.parameters(), 0.1)
stopped, resumed = loader(), loader()
before = list(train(islice(stopped, 3)))
resumed.load_state_dict(stopped.state_dict())
own = {
    "resumed": before + list(train(resumed)),
    "training": list(train(loader())),
    "evaluation": [labels.tolist() for _, labels in loader(shuffle=False)],
    "weight": model.module.weight.tolist(),
}
torch.distributed.all_gather_object(ranks := [None, None], own)
if torch.distributed.get_rank() == 0:
    print(json.dumps(ranks))
torch.distributed.destroy_process_group()
