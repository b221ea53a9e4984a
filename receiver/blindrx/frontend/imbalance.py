"""Corrects a radio's IQ imbalance.

Unequal gains, or a skew, add the mirror image: x = s + w·conj(s). Noise and nearly all signals are proper,
E[s²] = 0, so w is half of κ = E[x²]/E|x|², and x − w·conj(x) is s again. The estimate has noise of its own,
so only as much of it is applied as stands out from that.

A real input, or BPSK that fills it, is improper far beyond any radio, and teaches nothing. A weaker BPSK
signal near 0 Hz makes κ wander, which counts as noise.
"""

import math
from typing import Annotated

from blindrx.arrays import Array
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_2D, Of, Record
from blindrx.frontend.guard import TILE, Measures


class Imbalance(Record):
    tiles: int
    """In the unfinished group, with their sums of x² and |x|²."""
    square: complex
    power: float
    groups: int
    estimate: complex
    """κ."""
    scatter: float
    recent: complex
    wander: float
    """The variance of a group's κ, as single groups show it, and as their recent mean does."""
    applied: complex


Imbalances = Annotated[Array, Of(Imbalance.fields)]

_MEMORY_GROUPS = 8192
_RECENT = 1 / 16
_IMPROPER, _LARGEST = 0.7, 0.33  # κ of a group that is left out, and of a radio 2 dB and 12° off
_CAUTION = 5.0  # variances of the estimate


@inline
def _learn(s: Imbalance, found: complex) -> None:
    s.groups = min(s.groups + 1, _MEMORY_GROUPS)
    deviation = found - s.estimate
    s.estimate += deviation / s.groups
    if s.groups > 1:
        s.recent += _RECENT * (deviation - s.recent)
        s.scatter += (squared(deviation) * (1 - 1 / s.groups) - s.scatter) / (s.groups - 1)
        s.wander += (squared(s.recent) * (2 / _RECENT - 1) - s.wander) / (s.groups - 1)
    size = squared(s.estimate) + 1e-30
    doubt = _CAUTION * (1 + 32 / s.groups**2) * max(s.scatter, s.wander) / (s.groups * size)
    share = max(1 - doubt * doubt, 0.0) if s.groups > 3 and size < _LARGEST**2 else 0.0
    s.applied = s.estimate * (share / (1 + math.sqrt(1 - size)) if share else 0.0)


@kernel
def correct(state: Imbalances, data: C8_2D, at: int, count: int, m: Measures, group: int, hold: int) -> None:
    """In place, after `dc.remove`, which leaves its offsets in `m`. The first `hold` tiles share one w."""
    tiles = (count + TILE - 1) // TILE
    for row in range(len(state)):
        s = state[row]
        for tile in range(tiles):
            mean, offset = m.means[row, tile], m.offsets[row, tile]
            s.square += m.squares[row, tile] + offset * (offset - 2 * mean)
            s.tiles += 1
            s.power += m.powers[row, tile + 1] - squared(mean) + squared(mean - offset)
            if s.tiles >= group:
                if squared(s.square) < (_IMPROPER * s.power) ** 2:
                    _learn(s, s.square / s.power)
                s.tiles, s.square, s.power = 0, 0j, 0.0
            m.squares[row, tile] = s.applied
        for tile in range(tiles):
            w = m.squares[row, max(tile, min(hold, tiles) - 1)]
            for n in range(at + tile * TILE, at + min((tile + 1) * TILE, count) if w else 0, 8):
                x = v.load(data, (row, n))
                v.store(data, (row, n), x - v.multiply_conjugate(v.splat_complex(w), x))
