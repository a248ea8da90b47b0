"""Importing this loads one small kernel, and with it all that numba loads before its first.

A process that is still waiting for work does so meanwhile.
"""

import numpy as np

from qmfdist.codecs.error import psnr

psnr(*np.zeros((2, 1, 1, 3), np.uint8))
