"""Estimates the DC offset of each antenna.

The mean of N samples of a clean signal is not zero, and subtracting it adds an error of power 1/N. So the
estimate is applied only while it is significant. Groups of tiles are weighted by the inverse of their
variance, which lets the pauses between bursts decide, and a lasting deviation restarts the estimate.

A signal at 0 Hz has a mean too, while it idles or leads with a bare carrier. So a group whose mean jumps is
left out. A jump counts as the radio's only when it has lasted, and has not taken its power from the signal.
"""

import math
from typing import Annotated

from blindrx.arrays import Array
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import (
    C8_2D,
    Of,
    Record,
)
from blindrx.frontend.guard import TILE, Measures


class Offset(Record):
    tiles: int
    """In the unfinished group, with their sums."""
    total: complex
    power: float
    groups: int
    last_mean: complex
    last_variance: float
    colour: float
    """The variance of a group's mean, over that of its samples."""
    estimate: complex
    weight: float
    drift: complex
    """Recent deviations from the estimate, each over its group's rms."""
    jumped: int
    """Groups that were left out, and speak for a new offset."""
    applied: complex
    level: float


Offsets = Annotated[Array, Of(Offset.fields)]

_MEMORY_GROUPS = 4096
_DRIFT_RATE = 1 / 8
_JUMP, _LASTING = 9.0, 48  # in variances of a mean, and groups
_USUAL_COLOUR = 1 / 32
_STEADY = 0.8  # of the level
_APPLY, _KEEP, _RESTART = 16.0, 4.0, 24.0  # in variances of the quantity tested


@inline
def _learn(s: Offset, mean: complex, power: float) -> None:
    variance = power - squared(mean)
    deviation = squared(mean - s.estimate)
    colour = s.colour if s.groups >= 8 else _USUAL_COLOUR
    has_jumped = s.groups > 0 and deviation > _JUMP * colour * max(variance, s.last_variance)
    if has_jumped:
        was_lead = 4 * squared(mean) < deviation
        s.jumped = max(s.jumped + (1 if variance > _STEADY * s.level else -1), 0)
        if was_lead or s.jumped >= _LASTING:
            s.weight, s.drift = 0.0, 0j
        elif s.groups >= 8 or variance < _STEADY * s.level:
            return
    s.jumped = 0
    s.level += (max(variance, 0.0) - s.level) / min(s.groups + 1, 16)
    if not variance > 1e-6 * power:
        return  # silence or a constant, which says nothing about the radio
    if s.groups:
        scatter = squared(mean - s.last_mean) / (variance + s.last_variance)
        if has_jumped:  # a colour that is too low makes every group a jump, and must be able to grow
            scatter = min(scatter, max(_USUAL_COLOUR, s.colour))
        s.colour += (scatter - s.colour) / min(s.groups, 64)
        s.drift += _DRIFT_RATE * ((mean - s.estimate) / math.sqrt(variance) - s.drift)
    s.groups += 1
    s.last_mean, s.last_variance = mean, variance
    if s.groups > 8 and squared(s.drift) > _RESTART * s.colour * _DRIFT_RATE / (2 - _DRIFT_RATE):
        s.weight, s.drift = 0.0, 0j
    s.weight = s.weight * (1 - 1 / _MEMORY_GROUPS) + 1 / variance
    s.estimate += (mean - s.estimate) / (variance * s.weight)
    # The colour is itself uncertain after only a few groups.
    needed = (_KEEP if s.applied != 0 else _APPLY) * (1 + 64 / s.groups**2)
    significant = s.groups > 2 and squared(s.estimate) * s.weight > needed * s.colour
    s.applied = s.estimate if significant else 0j


@kernel
def remove(state: Offsets, data: C8_2D, at: int, count: int, m: Measures, group: int, hold: int) -> None:
    """Subtracts the offsets in place, from what `guard.clean` measured. The first `hold` tiles share one."""
    tiles = (count + TILE - 1) // TILE
    for row in range(len(state)):
        s = state[row]
        for tile in range(tiles):
            s.tiles += 1
            s.total += m.means[row, tile]
            s.power += m.powers[row, tile + 1]
            if s.tiles >= group:
                _learn(s, s.total / group, s.power / group)
                s.tiles, s.total, s.power = 0, 0j, 0.0
            m.offsets[row, tile] = s.applied
        for tile in range(tiles):
            offset = m.offsets[row, tile] = m.offsets[row, max(tile, min(hold, tiles) - 1)]
            for n in range(at + tile * TILE, at + min((tile + 1) * TILE, count) if offset else 0, 8):
                v.store(data, (row, n), v.load(data, (row, n)) - v.splat_complex(offset))
