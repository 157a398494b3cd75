"""Buffers that are sized for the worst case, and mostly stay empty."""

import math
import mmap

import numpy as np
from numpy.typing import DTypeLike


def sparse_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Make zeros that take memory only where they are written, in pages of a few kB.

    NumPy asks for pages of 2 MB for a large array. Clearing those takes a tenth of a short run.
    """
    size = math.prod(shape)
    pages = mmap.mmap(-1, max(size * np.dtype(dtype).itemsize, 1), flags=mmap.MAP_PRIVATE)
    return np.frombuffer(pages, dtype, size).reshape(shape)
