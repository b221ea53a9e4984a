"""Banks of 16 tracking loops, one in each lane of a vector, whose bandwidths span four decades.

Each is a critically damped loop of natural frequency ωₙ, with a weak third integrator for ramps. Every D
symbols it takes the innovation i = measurement − value, and with r = exp(−ωₙ·D):

    value += (1 − r²)·i,        slope += (1 − r)²·i/D,        ramp += (1 − r)²·i·ωₙ/8D

Each also sums its innovations' negative log-likelihood. The loop that has predicted best steers. So the
bandwidth follows the noise and the signal's own motion, with no setting.
"""

import math

import numpy as np

from blindrx.arrays import Floats, aligned
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline

STRIDE = 32
"""D of the steady pass. The agile one has 1."""
BANDWIDTHS = (2.0 ** np.linspace(-13.5, -1.5, v.LANES)).astype(np.float32)
"""ωₙ, in radians a symbol."""
WIDEST_STEADY = int(np.searchsorted(BANDWIDTHS, 0.45 / STRIDE)) - 1
"""The last lane that loses nothing by being updated once a stride."""
VALUE, SLOPE, RAMP, COST = range(4)
"""The rows of a bank. A value counts from what is being applied now."""
BEHIND = 14.0
"""Nats. No loop falls further behind, so each can take over soon; by luck, only once in e¹⁴ tries."""


def _gains(stride: int) -> Floats:
    r = np.exp(-BANDWIDTHS.astype(float) * stride)
    return np.array([1 - r**2, (1 - r) ** 2 / stride, (1 - r) ** 2 / stride * BANDWIDTHS / 8], np.float32)


STEADY_GAINS, AGILE_GAINS = _gains(STRIDE), _gains(1)


def new_bank() -> Floats:
    return aligned(COST + 1, v.LANES, dtype=np.float32)


@inline
def row(bank: Floats, index: int) -> v.Vector:
    return v.load(bank, (index, 0))


@inline
def restart(bank: Floats, bandwidth: float, ramp: float) -> int:
    """It then trusts the loops near this ωₙ. Returns the nearest one's lane."""
    octaves = lanes.log(v.load(BANDWIDTHS, 0) * v.splat(1 / bandwidth)) * v.splat(1 / math.log(2))
    for index in range(COST):
        v.store(bank, (index, 0), v.splat(ramp if index == RAMP else 0.0))
    v.store(bank, (COST, 0), octaves * octaves * v.splat(2))
    return elect(bank, math.inf)


@inline
def correct(bank: Floats, measurement: float, variance: float, ramps: bool) -> None:
    innovation = v.splat(measurement) - row(bank, VALUE)
    v.store(bank, (VALUE, 0), row(bank, VALUE) + row(STEADY_GAINS, VALUE) * innovation)
    v.store(bank, (SLOPE, 0), row(bank, SLOPE) + row(STEADY_GAINS, SLOPE) * innovation)
    if ramps:
        v.store(bank, (RAMP, 0), row(bank, RAMP) + row(STEADY_GAINS, RAMP) * innovation)
    v.store(bank, (COST, 0), row(bank, COST) + innovation * innovation * v.splat(0.5 / variance))


@inline
def predict(bank: Floats, symbols: float, applied: float) -> None:
    """So many symbols on, during which the caller has `applied` this much."""
    change = row(bank, RAMP) * v.splat(symbols)
    moved = (row(bank, SLOPE) + change * v.splat(0.5)) * v.splat(symbols) - v.splat(applied)
    v.store(bank, (VALUE, 0), row(bank, VALUE) + moved)
    v.store(bank, (SLOPE, 0), row(bank, SLOPE) + change)


@inline
def take(bank: Floats, index: int, lane: int) -> float:
    """Returns one loop's value or slope, for the caller to apply, and takes it off all of them."""
    amount = bank[index, lane]
    v.store(bank, (index, 0), row(bank, index) - v.splat(amount))
    return float(amount)


@inline
def elect(bank: Floats, widest: float) -> int:
    """The lane of least cost among those up to this bandwidth. Costs then count from its own."""
    costs = v.where_less(
        v.splat(max(widest, BANDWIDTHS[0])), v.load(BANDWIDTHS, 0), v.splat(1e30), row(bank, COST)
    )
    costs += v.splat(v.largest(v.zeros() - costs))
    v.store(bank, (COST, 0), v.minimum(costs, v.splat(BEHIND)))
    return int(
        -v.largest(v.where_less(v.zeros(), costs, v.splat(1 - v.LANES), v.zeros() - v.load(lanes.NUMBERS, 0)))
    )


@inline
def gather(bank: Floats, lane: int, tolerance: float) -> None:
    """Gives one loop's state to all that have strayed further than this from it."""
    strayed = v.absolute(row(bank, VALUE) - v.splat(bank[VALUE, lane]))
    for index in range(COST):
        v.store(
            bank,
            (index, 0),
            v.where_less(strayed, v.splat(tolerance), row(bank, index), v.splat(bank[index, lane])),
        )
