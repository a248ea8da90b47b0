"""The rows of a Pillow image as arrays of four bytes a pixel, without a copy where Pillow allows it."""

import ctypes
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image

_STRIP_PIXELS = 1 << 20


class _ArrowArray(ctypes.Structure):
    """The start of the struct of Arrow's C data interface. Importing pyarrow would cost a worker far more."""


_ArrowArray._fields_ = [
    *((name, ctypes.c_int64) for name in ("length", "null_count", "offset", "n_buffers", "n_children")),
    ("buffers", ctypes.POINTER(ctypes.c_void_p)),
    ("children", ctypes.POINTER(ctypes.POINTER(_ArrowArray))),
]
_opened = ctypes.PYFUNCTYPE(ctypes.POINTER(_ArrowArray), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def strips(image: Image.Image, top: int, bottom: int) -> Iterator[NDArray[np.uint8]]:
    """These rows of an RGB image, some at a time. One more pixel may be read after each strip's last."""
    if (whole := _shared(image)) is not None and (end := min(bottom, image.height - 1)) > top:
        yield whole[top:end]
        top = end
    step = max(_STRIP_PIXELS // image.width, 1)
    for y in range(top, bottom, step):
        copy = image.crop((0, y, image.width, min(y + step, bottom) + 1)).tobytes("raw", "RGBX")
        yield np.frombuffer(copy, np.uint8).reshape(-1, 4 * image.width)[:-1]


def _shared(image: Image.Image) -> NDArray[np.uint8] | None:
    """Pillow's own memory, unless it is in several blocks, as past 16 MB, or is a caller's buffer."""
    if image.readonly:
        return None
    try:
        _, capsule = image.__arrow_c_array__()
    except ValueError:
        return None
    array, size = _opened(capsule, b"arrow_array").contents, 4 * image.width * image.height
    if array.n_children != 1 or (values := array.children[0].contents).length != size or values.offset:
        return None
    memory = (ctypes.c_uint8 * size).from_address(values.buffers[1])
    memory.owner = capsule, image  # type: ignore[attr-defined]
    pixels = np.frombuffer(memoryview(memory), np.uint8).reshape(image.height, -1)
    pixels.flags.writeable = False
    return pixels
