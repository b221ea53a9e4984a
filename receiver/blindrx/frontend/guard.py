"""Blanks samples that are not finite, and isolated spikes, and measures each tile on the way."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import (
    C8_2D,
    C16_2D,
    F8_2D,
)

TILE = 256
LOOKAHEAD = 32
"""Samples after a tile that tell the start of a burst from a spike."""

_ABSURD_POWER = 1e24  # beyond this, sums of squares could overflow float32
_SPIKE = 100.0  # 20 dB over the samples around it; Gaussian signals never reach this
_LONGEST_SPIKE = 8


class Measures(NamedTuple):
    """Of each antenna and tile."""

    means: C16_2D
    squares: C16_2D
    """The mean of x²."""
    powers: F8_2D
    """Tile t has column t + 1. Column 0 carries the last tile's power from call to call."""
    offsets: C16_2D
    """What was taken for DC."""


@kernel(allocates=True)
def _blank(data: Samples, row: int, at: int, count: int, end: int, before: float) -> int:
    """Replaces the bad samples of a tile by the mean of the others, which is nothing once DC is removed."""
    peaks = np.zeros(_LONGEST_SPIKE)
    rest, seen = 0.0, 0
    for n in range(at, min(at + count + LOOKAHEAD, end)):
        power = squared(data[row, n])
        if power < _ABSURD_POWER:
            for k in range(_LONGEST_SPIKE):
                peaks[k], power = max(peaks[k], power), min(peaks[k], power)
            rest, seen = rest + power, seen + 1
    usual = max(rest / (seen - _LONGEST_SPIKE), before) if seen > 2 * _LONGEST_SPIKE else _ABSURD_POWER
    limit = min(_SPIKE * usual, _ABSURD_POWER)
    total, good = 0j, 0
    for n in range(at, at + count):
        if squared(data[row, n]) <= limit:
            total, good = total + data[row, n], good + 1
    for n in range(at, at + count):
        if not squared(data[row, n]) <= limit:
            data[row, n] = total / max(good, 1)
    return count - good


@inline
def _measure(data: Samples, row: int, at: int, count: int) -> tuple[complex, complex, float, float]:
    """The means of x, x² and |x|², and the largest square of I or Q."""
    sums, squares, products, peaks = v.zeros(), v.zeros(), v.zeros(), v.zeros()
    whole = at + count // 8 * 8
    for n in range(at, whole, 8):
        x = v.load(data, (row, n))
        sums, squares, peaks = sums + x, squares + x * x, v.maximum(peaks, v.absolute(x))
        products += x * v.swap(x)
    total, rails = complex(v.complex_total(sums)), complex(v.complex_total(squares))
    square, energy = complex(rails.real - rails.imag, v.total(products)), rails.real + rails.imag
    for n in range(whole, at + count):
        total += data[row, n]
        square += data[row, n] * data[row, n]
        energy += squared(data[row, n])
    return total / count, square / count, energy / count, float(v.largest(peaks)) ** 2


@kernel
def clean(data: C8_2D, at: int, count: int, end: int, m: Measures) -> int:
    """Cleans `count` columns in place, looking no further than column `end`, and counts the blanked."""
    blanked = 0
    for row in range(data.shape[0]):
        for tile in range((count + TILE - 1) // TILE):
            first, size = at + tile * TILE, min(TILE, count - tile * TILE)
            mean, square, power, peak = _measure(data, row, first, size)
            if not (power < _ABSURD_POWER / TILE and peak <= 30 * power):
                blanked += _blank(data, row, first, size, end, m.powers[row, 0])
                mean, square, power, peak = _measure(data, row, first, size)
            m.means[row, tile], m.squares[row, tile] = mean, square
            m.powers[row, tile + 1] = m.powers[row, 0] = power
    return blanked
