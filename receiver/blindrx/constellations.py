"""The one table of constellations. It needs neither NumPy nor Numba, so settings and displays can read it.

The order of the points is released: `bit_mapping` and the built-in pilot blocks follow it.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

Points = tuple[complex, ...]

MOST_POINTS = 4096
CUSTOM, UNKNOWN = "custom", "unknown"
"""The names of a user's own points, and of those that are learned from the signal."""


class Constellation(str):
    """A name that carries its points, where the name alone does not fix them."""

    points: Points

    def __new__(cls, name: str, points: Points = ()) -> Self:
        self = super().__new__(cls, name)
        self.points = points
        return self


class Turned(NamedTuple):
    """A single carrier Σ s[k]·exp(j2π·turn·k)·p(t − kT/steps), with s from `stepped`."""

    comes_out_as: str
    stepped: str
    turn: float
    steps: int = 1
    """In each symbol. OQPSK's two rails are the even and the odd steps."""


def unit_power(points: Iterable[complex]) -> Points:
    given = tuple(points)
    scale = math.sqrt(sum(abs(point) ** 2 for point in given) / len(given))
    return tuple(complex(point) / scale for point in given)


def _ring(count: int, radius: float = 1.0, first: float = 0.0) -> Points:
    points = (radius * cmath.exp(2j * math.pi * (n + first) / count) for n in range(count))
    return tuple(complex(round(point.real, 15), round(point.imag, 15)) for point in points)


def _square(side: int, corner: int = 0) -> Points:
    """A cross lacks `corner` by `corner` points at each corner."""
    levels = range(1 - side, side, 2)
    return unit_power(
        complex(i, q) for i in levels for q in levels if min(abs(i), abs(q)) < side - 2 * corner
    )


RING_RATIOS = {"16apsk": (2.85,), "32apsk": (2.84, 5.27)}
"""The outer radii over the inner one, for code rate 3/4 (ETSI EN 302 307-1, tables 9 and 10)."""


def apsk(ratios: Sequence[float]) -> Points:
    """DVB-S2's rings of 4, 12 and 16 points, from the inside out, and each against the clock."""
    rings = zip((4, 12, 16), (1, *ratios), (0.5, 0.5, 0.0), strict=False)
    return unit_power(point for ring in rings for point in _ring(*ring))


POINTS = {
    "bpsk": _ring(2),
    "qpsk": _square(2),
    "8psk": _ring(8),
    "16qam": _square(4),
    "64qam": _square(8),
    "256qam": _square(16),
    "1024qam": _square(32),
    "32qam": _square(6, 1),
    "128qam": _square(12, 2),
    "512qam": _square(24, 4),
    "4pam": unit_power(range(-3, 4, 2)),
    "8pam": unit_power(range(-7, 8, 2)),
    **{name: apsk(ratios) for name, ratios in RING_RATIOS.items()},
}
TURNED = {
    "pi4-qpsk": Turned("qpsk", "qpsk", 1 / 8),
    "pi2-bpsk": Turned("bpsk", "bpsk", 1 / 4),
    "msk": Turned("bpsk", "bpsk", 1 / 4),
    "gmsk": Turned("bpsk", "bpsk", 1 / 4),
    "oqpsk": Turned("qpsk", "bpsk", 1 / 4, 2),
}


def output_name(constellation: str) -> str:
    """What the symbols come out as, once a turn or a stagger is taken off."""
    return TURNED[constellation].comes_out_as if constellation in TURNED else constellation


def points_of(constellation: str) -> Points:
    """Those that come out. QPSK stands in for an unknown alphabet until it is learned."""
    if isinstance(constellation, Constellation):
        return constellation.points
    return POINTS["qpsk" if constellation == UNKNOWN else output_name(constellation)]
