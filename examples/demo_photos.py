"""Cut eight pictures that come with scikit-image into a small labelled dataset. Nothing is downloaded.

python examples/demo_photos.py FOLDER

A tile's class is the picture that it was cut from, so every label is true. The left of each picture is the
train split and the right is the test split, so they share no pixel.
"""

import sys
from importlib.resources import files
from itertools import product
from pathlib import Path

from PIL import Image

PICTURES = {
    "brick": "brick.png",
    "cat": "chelsea.png",
    "galaxies": "hubble_deep_field.jpg",
    "grass": "grass.png",
    "gravel": "gravel.png",
    "motorcycle": "motorcycle_left.png",
    "retina": "retina.jpg",
    "tissue": "ihc.png",
}
SIDE, ACROSS, TRAIN_COLUMNS = 96, 5, 2


def tiles(picture: Image.Image) -> dict[tuple[int, int], Image.Image]:
    """The middle of a picture, in squares by their row and column."""
    rows, columns = (min(side // SIDE, ACROSS) for side in (picture.height, picture.width))
    left, top = (picture.width - columns * SIDE) // 2, (picture.height - rows * SIDE) // 2
    corners = {(y, x): (left + x * SIDE, top + y * SIDE) for y, x in product(range(rows), range(columns))}
    return {place: picture.crop((x, y, x + SIDE, y + SIDE)) for place, (x, y) in corners.items()}


def lay_out(folder: Path) -> int:
    count = 0
    for label, name in PICTURES.items():
        with (files("skimage") / "data" / name).open("rb") as file:
            picture = Image.open(file).convert("RGB")
        for (row, column), tile in tiles(picture).items():
            path = folder / ("train" if column < TRAIN_COLUMNS else "test") / label / f"{row}-{column}.png"
            # A file that is there keeps its time stamp, so that a store made from it stays current.
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.with_suffix(".txt").write_text(f"row {row}, column {column} of {name}")
                tile.save(path)
            count += 1
    return count


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"{lay_out(Path(sys.argv[1]))} tiles of {len(PICTURES)} pictures are in {sys.argv[1]}")
