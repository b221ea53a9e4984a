"""Sixteen Kalman filters side by side, one in each lane of a vector, and the election of the best.

Each follows a value, its slope and its curvature, with a process noise of its own: from a still value to
one that changes in every tile. All see the same measurements, so the lane whose predictions have been best
has the right bandwidth for this SNR and this motion, and no setting is needed.

A bank follows (groups, members) complex values. Each group elects its own lane. All are measured at the
same times and equally well, so they share the covariances. Time is counted in full tiles.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, aligned
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.types import C8_2D, F4_2D, F8_1D, F8_2D, I8_1D

VALUE, SLOPE, CURVATURE = range(3)

_WALKS, _RAMPS = np.array([0.03, 0.5, 8]), np.array([0.004, 0.012, 0.035, 0.1, 0.25])
_CURVES = 0.05 * 2.0 ** np.arange(7)
_PROCESS = np.zeros((3, v.LANES))
"""The growth of each state's variance in a tile, over the variance of a measurement.

Lane 0 is all but still. Then come random walks, as of an oscillator's phase, and filters of second and of
third order, whose natural frequencies are _RAMPS and _CURVES radians a tile.
"""
_PROCESS[VALUE, :4] = 1e-6, *_WALKS
_PROCESS[SLOPE, 1:9] = *(_WALKS / 100), *_RAMPS**4
_PROCESS[CURVATURE, 9:] = _CURVES**6
_BANDWIDTHS = np.r_[0, np.sqrt(_WALKS) / 2, _RAMPS, _CURVES]
_LEAST_HANDICAP = 2.5  # nats by which a lane must beat the still one, so that chance does not elect it
_HANDICAPS = np.r_[0, _LEAST_HANDICAP + np.log1p(4 * _BANDWIDTHS[1:])].astype(np.float32)
_MOVING_LANE = 12  # the first choice for values that are known to move
_MEMORY = 48  # measurements by which the lanes are compared
_MOST_COST = 25.0  # nats behind the best, so that a lane can soon come back
_SCATTER_RATE, _REFERENCE_RATE = 1 / 16, 1 / 64


class Bank(NamedTuple):
    states: F4_2D
    """A batch: row 3·(group·members + member) + VALUE, SLOPE or CURVATURE."""
    costs: F4_2D
    """(groups, lanes): the squared innovations, in nats behind the best lane."""
    elected: I8_1D
    scatter: F8_1D
    """For each group, the mean squared innovation over the variance of a measurement; at least 1."""
    covariance: F8_2D
    """(6, lanes): the upper triangle by rows, over the reference."""
    reference: F8_1D
    """One number: the usual variance of a measurement."""
    gains: F4_2D


def new_bank(states: Array, variance: float, tiles: float, has_slope: bool = False) -> Bank:
    """From (3, groups, members) states, as good as so many `tiles` with measurements of this variance."""
    _, groups, members = states.shape
    rows, covariance = lanes.batch(3 * groups * members), np.zeros((6, v.LANES))
    start = states.reshape(3, -1).T[..., None] * np.array(
        [_BANDWIDTHS >= 0, *(_PROCESS[1:][::-1].cumsum(0)[::-1] > 0)]
    )
    rows[:] = np.hstack([start.real.reshape(-1, v.LANES), start.imag.reshape(-1, v.LANES)])
    covariance[0] = np.maximum(1 / tiles, _BANDWIDTHS)
    covariance[3] = np.minimum(_BANDWIDTHS, 2) ** 3 + has_slope * 12 / tiles**3
    covariance[5, 9:] = _CURVES**5
    costs, elected = aligned(groups, v.LANES, dtype=np.float32), np.zeros(groups, np.int64)
    moves = states[SLOPE].any(1)
    costs[moves], costs[moves, _MOVING_LANE], elected[moves] = _HANDICAPS.max(), 0, _MOVING_LANE
    gains = aligned(3, v.LANES, dtype=np.float32)
    return Bank(rows, costs, elected, np.ones(groups), covariance, np.array([variance], float), gains)


def shift_groups(bank: Bank, shift: int) -> None:
    """Group n takes the place of group n + `shift`, which is ±1. The one that comes in starts at 0."""
    for rows in (bank.states.reshape(len(bank.costs), -1), bank.costs, bank.elected, bank.scatter):
        rows[...] = np.roll(rows, -shift, 0)
        rows[-1 if shift > 0 else 0] = rows is bank.scatter


@kernel
def predict(bank: Bank, time: float) -> None:
    """x ← F·x and P ← F·P·Fᵀ + Q."""
    rows, p, half = bank.states, bank.covariance, time * time / 2
    for row in range(0, len(rows), 3):
        curvature, slope = lanes.get(rows, row + CURVATURE), lanes.get(rows, row + SLOPE)
        change = lanes.plus(lanes.scaled(slope, v.splat(time)), lanes.scaled(curvature, v.splat(half)))
        lanes.put(rows, row, lanes.plus(lanes.get(rows, row), change))
        lanes.put(rows, row + SLOPE, lanes.plus(slope, lanes.scaled(curvature, v.splat(time))))
    for n in range(v.LANES):
        a = p[0, n] + time * p[1, n] + half * p[2, n]
        b = p[1, n] + time * p[3, n] + half * p[4, n]
        c = p[2, n] + time * p[4, n] + half * p[5, n]
        d = p[4, n] + time * p[5, n]
        p[0, n], p[1, n], p[2, n] = a + time * b + half * c + time * _PROCESS[0, n], b + time * c, c
        p[3, n] += time * (p[4, n] + d + _PROCESS[1, n])
        p[4, n] = d
        p[5, n] += time * _PROCESS[2, n]


@kernel
def correct(bank: Bank, measured: C8_2D, variance: float, share: float, widest: float) -> float:
    """Takes measurements of this variance, from a `share` of a tile. Returns the mean squared innovation.

    No lane is elected whose own variance is above `widest`, unless it is the still one.
    """
    rows, p, gains, reference = bank.states, bank.covariance, bank.gains, bank.reference[0]
    for n in range(v.LANES):
        a, b, c = p[0, n], p[1, n], p[2, n]
        scale = 1 / (a + variance / reference)
        kept = variance / reference * scale
        gains[0, n], gains[1, n], gains[2, n] = a * scale, b * scale, c * scale
        p[0, n], p[1, n], p[2, n] = a * kept, b * kept, c * kept
        p[3, n] = max(p[3, n] - b * b * scale, 0.0)
        p[4, n] -= b * c * scale
        p[5, n] = max(p[5, n] - c * c * scale, 0.0)
    bank.reference[0] += _REFERENCE_RATE * share * (min(variance * share, 4 * reference) - reference)
    groups, members = measured.shape
    surprise = 0.0
    for group in range(groups):
        squares = v.zeros()
        for member in range(members):
            row = 3 * (group * members + member)
            innovation = lanes.minus(lanes.spread(measured[group, member]), lanes.get(rows, row))
            squares += lanes.power(innovation)
            for state in range(3):
                step = lanes.scaled(innovation, v.load(gains, (state, 0)))
                lanes.put(rows, row + state, lanes.plus(lanes.get(rows, row + state), step))
        own, scatter = v.lane(squares, bank.elected[group]) / (members * variance), bank.scatter[group]
        surprise += own / groups
        bank.scatter[group] = max(scatter + _SCATTER_RATE * (min(own, 9 * scatter) - scatter), 1.0)
        costs = v.load(bank.costs, (group, 0)) * v.splat(1 - share / _MEMORY)
        costs += squares * v.splat(1 / (variance * scatter))
        costs += v.splat(v.largest(v.zeros() - costs))
        v.store(bank.costs, (group, 0), v.minimum(costs, v.splat(_MOST_COST * math.sqrt(members))))
        best, least = 0, bank.costs[group, 0]
        for n in range(1, v.LANES if least > _LEAST_HANDICAP else 0):
            if bank.costs[group, n] + _HANDICAPS[n] < least and p[0, n] * reference < widest:
                best, least = n, bank.costs[group, n] + _HANDICAPS[n]
        bank.elected[group] = best
    return surprise


@inline
def ahead(bank: Bank, group: int, member: int, members: int, time: float) -> tuple[complex, complex]:
    """The elected value and slope, so much later."""
    row, lane = 3 * (group * members + member), bank.elected[group]
    slope, curvature = lanes.get_lane(bank.states, row + 1, lane), lanes.get_lane(bank.states, row + 2, lane)
    value = lanes.get_lane(bank.states, row, lane) + (slope + curvature * (time / 2)) * time
    return value, slope + curvature * time


@inline
def uncertainty(bank: Bank, group: int) -> float:
    """The variance of each of its elected values."""
    return float(bank.covariance[0, bank.elected[group]] * bank.reference[0])


@inline
def take(bank: Bank, group: int, state: int) -> float:
    """For a real value, alone in its group: returns the elected state, and counts every lane's from it."""
    row = 3 * group + state
    taken = float(bank.states[row, bank.elected[group]])
    v.store(bank.states, (row, 0), v.load(bank.states, (row, 0)) - v.splat(taken))
    return taken


@inline
def brake(bank: Bank, group: int) -> None:
    """For a real value, alone in its group, that could not be measured: halves its slope and curvature."""
    for row in range(3 * group + SLOPE, 3 * group + 3):
        v.store(bank.states, (row, 0), v.load(bank.states, (row, 0)) * v.splat(0.5))
