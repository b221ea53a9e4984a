"""Keeps the taps and the clock right: Newton's steps on soft decisions, as often as the channel needs them.

With ŝ the posterior means and z the unbiased output, the error is e = (1 + N)·ŝ − z, whose correlation with
the regressors vanishes at the Wiener equalizer. An update over one tile, whose own covariance is S, is that
of RLS: taps += (S + (1/μ − 1)·R)⁻¹·Yᴴe / efficiency.

One number, the *span*, is the time constant 1/μ in tiles. It descends the error's own gradient (Benveniste):
with ψ the derivative of the taps with respect to μ, it shrinks while the next step points along ψ, and grows
while it points back. With a short span the taps also follow their own trend. A long one skips tiles instead.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import aligned
from blindrx.dsp import fir
from blindrx.dsp.decide import TAPS, Slicer, efficiency
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import inline, kernel
from blindrx.dsp.jit.scratch import erase
from blindrx.dsp.jit.types import C8_2D, F4_2D, Record
from blindrx.waveforms.single_carrier.taps import Taps, blend, differentiate, inner, new_taps, newton_step
from blindrx.waveforms.single_carrier.track.state import CHANGE, DECIDED, ERROR, FORWARD, GAIN, OUTPUT

_MEMORY = 16.0  # tiles of sure decisions: with 32 taps, their noise then costs 0.04 dB
SHORTEST_SPAN, _MOST_SKIPPED = 1.06, 64.0
_AGILITY, _REST = 2.0, 0.02  # how fast the span moves, and its pull towards a long one
_EXCESS = 2.5  # a gradient of this many times its noise's power
_STALE = 6.0  # a curvature this far from R's
_LAGS, _PATTERNED = 16, 0.6  # chance gives a sum of squared correlations of 16/128
_STEP, _GRADIENT, _TREND, _CHANGE, _RESIDUAL, _CONDITIONED, _DIRECTION, _WEIGHTED = range(8)
REFIT_SPAN = 6.0
"""Below this, the channel moves so fast that a tile needs its own update, and an exact one."""
_MOST_ROUNDS, _CONVERGED = 8, 0.01  # of conjugate gradients, and the share of the gradient that is left
_TREND_GAIN = 0.35  # of Benedict and Bordner's β for this α: more would amplify the taps' noise


class Pace(Record):
    span: float
    memory: float
    """The longest span without skipping."""
    weight: float
    """The tiles that the taps are worth."""
    steepness: float
    """The power of the output's derivative in time, over the output's."""
    turn: float
    stale: bool
    """Whether R no longer describes the samples."""


class Learner(NamedTuple):
    pace: Pace
    taps: Taps
    inverse: F4_2D
    gradient: Taps
    step: Taps
    trends: C8_2D
    """ψ as a step and as a gradient, the taps' change for each tile, and the scratch of `_solve`."""


@inline
def memory_for(noise: float, slicer: Slicer) -> float:
    return _MEMORY * (1 + noise) / max(efficiency(slicer, TAPS, noise), 0.05)


def new_learner(rows: int, lags: int) -> Learner:
    taps, gradient, step = (new_taps(rows, lags) for _ in range(3))
    inverse = aligned(2 * len(taps.flat), 2 * len(taps.flat), dtype=np.float32)
    return Learner(Pace.new(), taps, inverse, gradient, step, aligned(_WEIGHTED + 1, len(taps.flat)))


@inline
def restart_learner(learner: Learner, steepness: float, turn: float, tiles: float, span: float) -> None:
    """For new taps, that were fitted on this many tiles."""
    pace = learner.pace
    pace.span, pace.memory, pace.weight = span, _MEMORY, tiles
    pace.steepness, pace.turn, pace.stale = steepness, turn, False
    erase(learner.trends)
    v.store(
        learner.step.flat, len(learner.step.flat) - 8, v.zeros()
    )  # its padding, if a run has spoiled that
    v.store(learner.gradient.flat, len(learner.gradient.flat) - 8, v.zeros())


@inline
def is_moving(pace: Pace) -> bool:
    return pace.span < 0.75 * _MEMORY


@inline
def taps_at(learner: Learner, tiles: float) -> None:
    """Leaves in `step` the taps so long after the middle of this tile."""
    for k in range(0, len(learner.step.flat), 8):
        moved = v.load(learner.trends, (_TREND, k)) * v.splat(tiles)
        v.store(learner.step.flat, k, v.load(learner.taps.flat, k) + moved)


@inline
def follow_trend(learner: Learner) -> None:
    blend(learner.taps.flat, 1.0, learner.trends[_TREND], 1.0)


@kernel
def _likeness(work: C8_2D, row: int, count: int) -> float:
    """Σ|ρ|² over a row's correlation coefficients with itself at the first lags. It spoils CHANGE."""
    own, correlation = work[row, : count - _LAGS], work[CHANGE, :_LAGS]
    fir.correlate(work, row * work.shape[1] + 1, work[row], 0, len(own), correlation)
    return inner(correlation, correlation) / (inner(own, own) ** 2 + 1e-30)


@inline
def is_pattern(work: C8_2D, count: int) -> bool:
    """Whether decisions repeat, as idle patterns do. They show only a few frequencies of the channel."""
    return _likeness(work, DECIDED, count) > _PATTERNED


@inline
def colour_of_errors(work: C8_2D, count: int, is_real: bool) -> float:
    """How many times as much as white errors their mean power varies, 1 + 2·Σ|ρ|², less what chance adds."""
    rail = v.splat_complex(1 + 0j if is_real else 1 + 1j)
    for n in range(0, count, 8):
        v.store(work, (ERROR, n), (v.load(work, (OUTPUT, n)) - v.load(work, (DECIDED, n))) * rail)
    return 1 + 2 * (_likeness(work, ERROR, count) - _LAGS / (count - _LAGS))


@kernel
def _solve(
    learner: Learner,
    history: C8_2D,
    at: int,
    work: C8_2D,
    count: int,
    rail: complex,
    prior: float,
    rounds: int,
) -> float:
    """Solves (S + prior·R)·Δ = g into _CHANGE, as RLS would, where S is this tile's own covariance.

    Conjugate gradients need only products with S, and with R⁻¹ as their preconditioner few rounds. It starts
    from g and R⁻¹g in `gradient` and `step`, and leaves in ERROR what Δ adds to the tile's output. Returns S
    over R along the first direction.
    """
    gradient, step, vectors = learner.gradient, learner.step, learner.trends
    change, residual, conditioned = vectors[_CHANGE], vectors[_RESIDUAL], vectors[_CONDITIONED]
    direction, weighted = vectors[_DIRECTION], vectors[_WEIGHTED]  # p and R·p
    blend(change, 0.0, step.flat, 0.0)
    blend(residual, 0.0, gradient.flat, 1.0)
    blend(conditioned, 0.0, step.flat, 1.0)
    size, keep, first = max(inner(residual, conditioned), 1e-30), 0.0, 1.0
    enough = _CONVERGED * size
    for done in range(rounds):
        if size < enough:
            break
        blend(direction, keep, conditioned, 1.0)
        blend(weighted, keep, residual, 1.0)
        blend(step.flat, 0.0, direction, 1.0)
        fir.filter_rows(history, at, step.rows, work[CHANGE], count)
        changes = v.zeros()
        for n in range(0, count, 8):
            output = v.load(work, (CHANGE, n)) * v.splat_complex(rail)
            v.store(work, (CHANGE, n), output)
            changes += output * output
        own = v.total(changes) / count
        length = size / max(own + prior * inner(direction, weighted), 1e-30)
        first = first if done else own / size
        blend(change, 1.0, direction, length)
        blend(work[ERROR, :count], min(done, 1), work[CHANGE], length)
        if done + 1 < rounds:
            newton_step(history, at, work[CHANGE], count, learner.inverse, gradient, step)
            blend(gradient.flat, 1.0, weighted, prior)
            blend(step.flat, 1.0, direction, prior)
            blend(residual, 1.0, gradient.flat, -length)
            blend(conditioned, 1.0, step.flat, -length)
            keep, size = inner(residual, conditioned) / size, max(inner(residual, conditioned), 1e-30)
    return first


@kernel
def learn(
    learner: Learner,
    history: C8_2D,
    at: int,
    work: C8_2D,
    count: int,
    noise: float,
    slicer: Slicer,
    instructive: bool,
) -> float:
    """Updates the taps from the tile at column `at`, if it is instructive, and returns its timing error.

    It leaves in CHANGE what the update adds to the tile's own output.
    """
    pace, gradient, step, trends = learner.pace, learner.gradient, learner.step, learner.trends
    rail, error_power = (1 + 0j, noise / 2) if slicer.is_real else (1 + 1j, noise)
    levels, shared, energy = v.zeros(), v.zeros(), v.splat(1e-30)
    for n in range(0, count, 8):
        gains = v.load(work, (GAIN, n))
        level = v.inverse_sqrt(v.power(gains))
        miss = v.load(work, (DECIDED, n)) * v.splat(1 + error_power) - v.load(work, (OUTPUT, n))
        miss = miss * level * v.splat_complex(rail)
        own = v.multiply(v.load(work, (FORWARD, n)), gains) * level
        v.store(work, (ERROR, n), miss)
        v.store(work, (CHANGE, n), own)
        levels += level * level
        shared += v.multiply_conjugate(miss, own)
        energy += own * own
    # An error of gain is the carrier loops' to correct. If the taps did too, the two would fight.
    gain_error = v.complex_total(shared) * (1 / v.total(energy))
    for n in range(0, count, 8):
        common = v.multiply(v.load(work, (CHANGE, n)), v.splat_complex(gain_error)) * v.splat_complex(rail)
        v.store(work, (ERROR, n), v.load(work, (ERROR, n)) - common)
    power, worth = v.total(levels) / (2 * count), max(efficiency(slicer, TAPS, noise), 0.05)
    branches = len(history) - 1
    newton_step(history, at, work[ERROR], count, learner.inverse, gradient, step)
    differentiate(
        learner.taps.rows,
        branches,
        pace.turn,
        work[CHANGE, : gradient.rows.size].reshape(gradient.rows.shape),
    )
    along = 0.0
    for i in range(branches * gradient.rows.shape[1]):
        along += (work[CHANGE, i].conjugate() * gradient.flat[i]).real
    timing_error = float(along / (power * pace.steepness * math.sqrt(worth)))
    if not instructive:
        return timing_error

    size = max(inner(step.flat, gradient.flat), 1e-30)
    pace.memory = memory_for(noise, slicer)
    gain = 1 / min(pace.weight + 1, pace.span, pace.memory)
    pace.weight = 1 / gain

    agreement = inner(trends[_STEP], gradient.flat) / math.sqrt(
        size * abs(inner(trends[_STEP], trends[_GRADIENT])) + 1e-30
    )
    span = pace.span * math.exp(_AGILITY * math.sqrt(gain) * (_REST - min(max(agreement, -1.0), 1.0)))
    if (
        size * count
        > _EXCESS
        * gradient.rows.size
        * (2 if slicer.is_real else 1)
        * error_power
        * (1 + error_power)
        * worth
        * power
    ):
        span = min(0.7 * span, pace.memory)
    pace.span = min(max(span, SHORTEST_SPAN), _MOST_SKIPPED * pace.memory)
    blend(trends[_STEP], 1 - gain, step.flat, 1.0)
    blend(trends[_GRADIENT], 1 - gain, gradient.flat, 1.0)

    rounds = _MOST_ROUNDS if pace.span < REFIT_SPAN else 1
    curvature = _solve(learner, history, at, work, count, rail, 1 / gain - 1, rounds)
    pace.stale = not 1 / _STALE < curvature < _STALE
    share, change = min(1 / worth, 1 / gain), learner.trends[_CHANGE]
    blend(learner.taps.flat, 1.0, change, share)
    keep = 1 - 0.1 * gain if is_moving(pace) else 0.0
    blend(trends[_TREND], keep, change, share * gain / (2 - gain) * _TREND_GAIN * is_moving(pace))
    if pace.span < REFIT_SPAN:
        for n in range(0, count, 8):
            powers = v.power(v.load(work, (GAIN, n)))
            levels = powers * v.inverse_sqrt(powers) * v.splat(share)
            v.store(work, (CHANGE, n), v.load(work, (ERROR, n)) * levels)
    return timing_error
