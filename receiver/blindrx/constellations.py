"""The one table of constellations. It needs neither NumPy nor Numba, so settings and displays can read it.

The order of the points is released: `bit_mapping` and the built-in pilot blocks follow it.
"""

import cmath
import math
from collections.abc import Iterable

Points = tuple[complex, ...]


def unit_power(points: Iterable[complex]) -> Points:
    given = tuple(points)
    scale = math.sqrt(sum(abs(point) ** 2 for point in given) / len(given))
    return tuple(complex(point) / scale for point in given)


def _ring(count: int) -> Points:
    points = (cmath.exp(2j * math.pi * n / count) for n in range(count))
    return tuple(complex(round(point.real, 15), round(point.imag, 15)) for point in points)


def _square(side: int) -> Points:
    levels = range(1 - side, side, 2)
    return unit_power(complex(i, q) for i in levels for q in levels)


POINTS = {
    "bpsk": _ring(2),
    "qpsk": _square(2),
    "8psk": _ring(8),
    "16qam": _square(4),
    "64qam": _square(8),
    "256qam": _square(16),
}
