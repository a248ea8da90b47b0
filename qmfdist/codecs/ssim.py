"""How alike a decoded image and its original are in structure."""

import numpy as np
from numpy.typing import NDArray

from qmfdist.codecs.base import Pixels
from qmfdist.codecs.error import as_rows
from qmfdist.codecs.jit import kernel

_WINDOW = 7


def ssim(original: Pixels, decoded: Pixels) -> float:
    """The paper's SSIM: scikit-image's defaults over RGB, with the data range of the original.

    Two cases that scikit-image leaves undefined have a value here: the window shrinks to fit an image
    with a side under 7 pixels, and a flat original has the range 255.
    """
    height, width, _ = original.shape
    data_range = int(original.max()) - int(original.min()) or 255
    return _ssim(*as_rows(original, decoded), min(height, _WINDOW), min(width, _WINDOW), data_range)


@kernel
def _ssim(a: Pixels, b: Pixels, rows: int, columns: int, data_range: int) -> float:
    """The mean over every window that lies inside the image. The window sums are exact integers."""
    height, length = a.shape
    count = rows * columns
    windows = length - 3 * (columns - 1)
    c1, c2 = (0.01 * data_range * count) ** 2, (0.03 * data_range) ** 2 * count * max(count - 1, 1)
    down = np.zeros((4, length), np.int32)  # sums of a, b, a² + b² and ab over the last `rows` rows
    box = np.empty((4, windows), np.int32)
    totals = np.zeros(windows)
    for y in range(height):
        _add_row(down, a[y], b[y], 1)
        if y < rows - 1:
            continue
        box[:] = 0
        for k in range(4):
            for column in range(columns):
                sums, shifted = box[k], down[k, 3 * column :]
                for i in range(windows):
                    sums[i] += shifted[i]
        for i in range(windows):
            sa, sb = float(box[0, i]), float(box[1, i])
            cross, power = 2 * sa * sb, sa * sa + sb * sb
            covariance, variances = 2.0 * count * box[3, i] - cross, 1.0 * count * box[2, i] - power
            totals[i] += (cross + c1) * (covariance + c2) / ((power + c1) * (variances + c2))
        _add_row(down, a[y - rows + 1], b[y - rows + 1], -1)
    return float(totals.sum() / (windows * (height - rows + 1)))


@kernel
def _add_row(down: NDArray[np.int32], a: Pixels, b: Pixels, sign: int) -> None:
    for i in range(a.size):
        x, y = np.int32(a[i]), np.int32(b[i])
        down[0, i] += sign * x
        down[1, i] += sign * y
        down[2, i] += sign * (x * x + y * y)
        down[3, i] += sign * x * y
