"""Train from a store with PyTorch. Needs the extra `qmfdist[torch]`."""

from importlib.util import find_spec

if find_spec("torch") is None:
    raise ModuleNotFoundError(
        "qmfdist.torch needs torch: install the extra qmfdist[torch], "
        "with `pip install '.[torch]'` in a checkout",
        name="torch",
    )

from qmfdist.models.restoration.module import RestorationFilter
from qmfdist.torch.batches import BatchLoader
from qmfdist.torch.dataset import ImageDataset
from qmfdist.torch.streaming import StreamingDataset

__all__ = ["BatchLoader", "ImageDataset", "RestorationFilter", "StreamingDataset"]
