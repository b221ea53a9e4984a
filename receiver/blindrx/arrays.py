"""The array types that the package passes around, and two helpers for them."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Samples = NDArray[np.complex64]
"""Samples or symbols, as they travel between stages."""

Floats = NDArray[np.float32]

Array = NDArray[Any]
"""Any other array: batch maths in double precision, indices, kernel state."""

Record = Any
"""One element of a structured array. Kernels read its fields by key or as attributes."""

_CACHE_LINE = 64


def aligned(*shape: int, dtype: DTypeLike = np.complex64) -> Array:
    """Zeros that start on a cache line. A vector that straddles two is slower to load, and to store."""
    space = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(space.data))  # in a third of `space.ctypes`' time
    return np.ndarray(shape, dtype, space, -address % _CACHE_LINE)


def spans(mask: Array) -> list[tuple[int, int]]:
    """The start and end of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
