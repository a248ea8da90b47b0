"""A small dataset with splits, classes, captions, masks and a licence."""

import json

import numpy as np
from archives import saved, write
from PIL import Image
from stores import photo


def mask(number):
    return np.random.default_rng(number).integers(0, 5, (5, 6), np.uint8).repeat(8, 0).repeat(8, 1)


def write_scenes(folder):
    """The last image has no caption."""
    files = {"LICENSE": b"Free.\r\n"}
    for number in range(12):
        split, kind = "train" if number < 8 else "val", "cat" if number in (0, 1, 2, 3, 8, 9) else "dog"
        stem = f"{split}/{kind}/{number:02}"
        indices = Image.fromarray(mask(number))
        indices.putpalette(list(range(30, 45)))
        files[f"{stem}.jpg"] = saved(Image.fromarray(photo(number)), "JPEG")
        files[f"{stem}.mask.png"] = saved(indices, "PNG")
        files[f"{stem}.json"] = json.dumps({"boxes": [[number, 1.5]]}, indent=3).encode()
        files |= {f"{stem}.txt": f"scène {number}".encode()} if number < 11 else {}
    write(folder, files)
    return folder
