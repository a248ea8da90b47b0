"""Fits the guide to a folder of square photos: `python -m qmfdist.models.guide PHOTOS guide.bin`."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from qmfdist.models.guide import training
from qmfdist.models.guide.teachers import Teachers

_VIEWS_A_PHOTO, _STEPS = 48, 5000

if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    folder, file = map(Path, sys.argv[1:])
    opened = (Image.open(path).convert("RGB") for path in sorted(folder.iterdir()))
    photos = [np.asarray(image.resize((224, 224), Image.Resampling.BICUBIC)) for image in opened]
    torch.manual_seed(0)
    examples = training.examples(photos, list(map(Teachers().maps, photos)), _VIEWS_A_PHOTO)
    file.write_bytes(training.train(*examples, _STEPS).record().tobytes())
