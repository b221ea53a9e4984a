"""Small scalar helpers for kernels."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from blindrx.dsp.jit.kernel import inline

int64 = cast(Callable[[Any], int], np.int64)
"""Also hides that an argument is a constant, for which Numba would compile the callee once more."""
float32, complex64 = cast(Callable[[Any], float], np.float32), cast(Callable[[Any], complex], np.complex64)
"""Keep a kernel's arithmetic in single precision."""


@inline
def squared(z: complex) -> float:
    """|z|² in double precision, without the square root that `abs` takes."""
    x, y = np.float64(z.real), np.float64(z.imag)
    return float(x * x + y * y)


@inline
def phasor(turns: float) -> complex:
    """exp(j 2π turns)."""
    return complex(math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns))
