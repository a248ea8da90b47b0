"""Put this folder on PYTHONPATH to give every Python process of a job the faults that FAULTS names."""

import ctypes
import errno
import os
import sys
import time

faults = dict(pair.split("=", 1) for pair in os.environ.get("FAULTS", "").split(",") if pair)

if "images" in faults:  # the seconds that each image takes; a marker after its last byte does worse
    from PIL import Image

    real_open = Image.open

    def open_image(file, *arguments, **options):
        data = file.getvalue() if hasattr(file, "getvalue") else b""
        if data.endswith(b"CRASH"):
            ctypes.string_at(0)
        if data.endswith(b"HANG"):
            ctypes.PyDLL(None).sleep(3600)  # with the GIL held
        time.sleep(float(faults["images"]))
        return real_open(file, *arguments, **options)

    Image.open = open_image

if "room" in faults:  # the disk is full once this process has made so many files whole
    real_link, room = os.link, [int(faults["room"])]
    real_fsync = os.fsync

    def link(*arguments):
        room[0] -= 1
        real_link(*arguments)

    def fsync(descriptor):
        if room[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real_fsync(descriptor)

    os.link, os.fsync = link, fsync

if faults.get("locks") == "none":  # as on Lustre without its flock option
    import fcntl

    def no_locks(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    fcntl.flock = fcntl.lockf = no_locks

if "posix" in faults:  # take away what Windows lacks
    import signal

    # These have other ways there, so they load first. Dask needs locket.
    for name in ("asyncio", "multiprocessing.util", "shutil", *["locket"] * (faults["posix"] == "dask")):
        __import__(name)
    sys.modules["fcntl"] = None
    for name in (
        "pread",
        "pwrite",
        "posix_fadvise",
        "killpg",
        "sched_getaffinity",
        "O_DIRECTORY",
        "O_NOFOLLOW",
    ):
        delattr(os, name)
    for name in ("SIGALRM", "SIGPIPE", "setitimer"):
        delattr(signal, name)

if "missing" in faults:
    sys.modules["qmfdist"] = None

if "format" in faults:
    import qmfdist.store.layout

    qmfdist.store.layout.FORMAT_VERSION = int(faults["format"])

if "encoder" in faults:
    from qmfdist.codecs.pillow import Jpeg

    real_encode = Jpeg.encode
    Jpeg.encode = lambda *arguments: real_encode(*arguments) + b"\0"
