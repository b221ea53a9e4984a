"""Measures clipping, at any scale: values pile up on a rail, far more than just below it."""

from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import kernel
from blindrx.dsp.jit.types import C8_2D, Record
from blindrx.frontend.guard import TILE

HARMFUL = 0.01
"""The share of I and Q values."""
_SKIPPED, _MEMORY = 4, 32  # one tile in so many is measured, and so many of those are averaged
_RAIL, _BELOW = 0.99, 0.95  # the rails of 8-bit samples are 127 and −128
_FEWEST = 4


class Clipping(Record):
    skipped: int
    tiles: int
    share: float


@kernel
def measure(s: Clipping, data: C8_2D, at: int, count: int) -> None:
    for first in range(at, at + count - TILE + 1, TILE):
        s.skipped = (s.skipped + 1) % _SKIPPED
        if s.skipped != 1:
            continue
        worst = 0.0
        for row in range(len(data)):
            peaks, piled, near = v.zeros(), v.zeros(), v.zeros()
            for n in range(first, first + TILE, 8):
                peaks = v.maximum(peaks, v.absolute(v.load(data, (row, n))))
            rail, below = v.splat(_RAIL * v.largest(peaks)), v.splat(_BELOW * v.largest(peaks))
            for n in range(first, first + TILE, 8):
                size = v.absolute(v.load(data, (row, n)))
                piled += v.where_less(rail, size, v.splat(1), v.zeros())
                near += v.where_less(below, size, v.splat(1), v.zeros())
            # A coarse quantizer has nothing just below its peak, unless that is a rail.
            pile, beside = v.total(piled), v.total(near - piled)
            if pile >= _FEWEST and pile > 2 * beside and (beside > 0 or TILE / 4 < pile < 1.99 * TILE):
                worst = max(worst, pile / (2 * TILE))
        s.tiles = min(s.tiles + 1, _MEMORY)
        s.share += (worst - s.share) / s.tiles
