"""One tile after another: detect, equalize, judge, and steer the clock, the level and the carrier.

The clock is a Kalman filter on timing and rate. A tile measures the timing error Σ e·z′ / Σ z′², where e is ŝ
less a shrunken z. So it follows quickly while the rate is in doubt, and coasts through symbols with no
transitions.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.dsp import lock
from blindrx.dsp.decide import LEVEL, TAPS, Slicer, efficiency
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline
from blindrx.dsp.jit.types import C8_2D, F4_1D, F8_2D, Record
from blindrx.dsp.loops import advance
from blindrx.dsp.resample import length
from blindrx.waveforms.fsk.detector import Detector, detect, instant, period
from blindrx.waveforms.fsk.equalizer import (
    CENTRE,
    EVIDENCE,
    HISTORY,
    MEAN,
    ON_TIME,
    OUTPUT,
    SIZE,
    SLOPE,
    VARIANCE,
    Equalizer,
    Results,
    equalize,
    evidence_of,
    rebase,
    timing_shrink,
)

TILE = 32
MOST_COASTED = 160
"""Symbols. After a longer gap, the next burst is better served by an acquisition of its own."""
POSITION, VERDICT, NOISE, BASELINE, PERIOD = range(5)
"""The rows of `Follower.log`, which has a column for each tile. BASELINE includes the carrier."""

# What a tile adds to the variance of the timing, in symbols, and of the rate, in symbols a tile.
_JITTER, _WANDER = 3e-3**2, 1e-4**2
_MOST_TIMING_ERROR = 0.25
_NOISE_RATE, _LEVEL_RATE = 1 / 8, 1 / 12  # for each tile
_LEAST_NOISE = 1e-6
_CLICK = 12.0  # the most that one symbol adds to the error, in noise powers
_STEP_EVIDENCE = -20.0  # nats that a tile must reach for its baseline to count as a step
_ONE_SIDED = 0.55
_MOST_STEADY = 1024  # symbols on one side. That is a bare carrier, and the clock is lost
_UNMISTAKABLE = 0.03  # of the squared spacing: no noise fits the levels this well
_OFF_CLOCK = -14.0  # nats. Noise refutes a weak lock slowly, and must do so before the next burst
_STILL_OPEN = 0.2  # nats a symbol, at the noise of a tile's own error


class Clock(Record):
    """The covariance of timing and rate comes first."""

    timing: float
    both: float
    rate: float
    steady: int
    """Symbols since the last transition."""


class Carrier(Record):
    """Running means, over tiles, of their mean level s and mean frequency f, for a regression of f on s."""

    rate: float
    tiles: int
    s: float
    f: float
    ss: float
    sf: float


class Follower(NamedTuple):
    detector: Detector
    equalizer: Equalizer
    clock: Clock
    carrier: Carrier
    judge: lock.Judge
    slicer: Slicer
    y: F4_1D
    results: Results
    log: F8_2D
    spare: F4_1D
    """Room for the equalizer's regressors."""


@either
def position(f: Follower) -> float:
    """Of the next symbol."""
    return instant(f.detector) - (HISTORY - CENTRE / 2) * period(f.detector)


@inline
def _steer_clock(f: Follower, pull: float, energy: float, noise: float) -> None:
    c, sampler = f.clock, f.detector.sampling.sampler
    c.timing, c.both, c.rate = c.timing + 2 * c.both + c.rate + _JITTER, c.both + c.rate, c.rate + _WANDER
    # The innovation over its variance, in a form that holds as the energy goes to zero.
    information = energy * efficiency(f.slicer, TAPS, 2 * noise) / noise
    share = 1 / (1 + c.timing * information)
    limit = _MOST_TIMING_ERROR * information
    innovation = min(max(pull / noise, -limit), limit) * share
    advance(sampler, c.timing * innovation * period(f.detector))
    sampler.step *= 1 + c.both * innovation / TILE
    c.rate -= c.both * c.both * information * share
    c.timing, c.both = c.timing * share, c.both * share


@inline
def _measure_carrier(f: Follower, at: int, count: int, oscillator: float) -> None:
    c, level, frequency = f.carrier, 0.0, oscillator
    for n in range(count):
        level += f.results.rows[MEAN, at + n] / count
        frequency += (f.y[2 * n + CENTRE - 1] + 2 * f.y[2 * n + CENTRE] + f.y[2 * n + CENTRE + 1]) / (
            4 * count
        )
    c.tiles += 1
    share = max(1 / c.tiles, c.rate)
    c.s, c.f = c.s + share * (level - c.s), c.f + share * (frequency - c.f)
    c.ss, c.sf = c.ss + share * (level * level - c.ss), c.sf + share * (level * frequency - c.sf)


def carrier_of(f: Follower) -> float:
    """The frequency of level 0, in symbol rates. At first the gain stands in for the slope."""
    c = f.carrier
    weight = 1 / (TILE * min(c.tiles, 1 / c.rate))
    return c.f - c.s * (c.sf - c.s * c.f + weight / f.equalizer.state.gain) / (c.ss - c.s**2 + weight)


@inline
def _total(f: Follower, row: int, at: int, count: int) -> float:
    total = 0.0
    for n in range(at, at + count):
        total += f.results.rows[row, n]
    return total


@inline
def _equalize(f: Follower, at: int, count: int) -> None:
    """A tile that does not fit is tried again around its own mean, since a retune makes the baseline step."""
    e, mean = f.equalizer, 0.0
    baseline, age = e.state.baseline, e.state.age
    for k in range(SIZE):
        f.spare[k] = e.regressors[k]
    equalize(e, f.y, count, f.slicer, f.results, at)
    evidence = _total(f, EVIDENCE, at, count)
    if evidence > 0:
        return
    for k in range(CENTRE, CENTRE + 2 * count):
        mean += f.y[k] / (2 * count)
    for decided in range(2):
        level = _total(f, MEAN, at, count) / count if decided else 0.0
        rebase(e, float(mean) - level / e.state.gain)
        equalize(e, f.y, count, f.slicer, f.results, at)
    is_flat = (
        abs(_total(f, MEAN, at, count)) > _ONE_SIDED * count
    )  # silence fits a level, about some baseline
    if is_flat or _total(f, EVIDENCE, at, count) < max(evidence + lock.PROVEN, _STEP_EVIDENCE):
        e.state.baseline, e.state.age = baseline, age
        for k in range(SIZE):
            e.regressors[k] = f.spare[k]
        equalize(e, f.y, count, f.slicer, f.results, at)


@inline
def _judge(f: Follower, at: int, count: int) -> None:
    """Weighs a tile, and learns from it unless it is spoiled."""
    rows, state, slicer = f.results.rows, f.equalizer.state, f.slicer
    most = _CLICK * lock.judged_noise(2 * state.noise, slicer) / 2
    shrink = timing_shrink(state.noise)
    evidence = on_time = error = whole_error = pull = energy = level = 0.0
    for n in range(at, at + count):
        miss, mean = rows[MEAN, n] - rows[OUTPUT, n], rows[MEAN, n]
        whole_error += (miss * miss + rows[VARIANCE, n]) / count
        miss = min(max(miss, -math.sqrt(most)), math.sqrt(most))
        evidence, error = evidence + rows[EVIDENCE, n], error + (miss * miss + rows[VARIANCE, n]) / count
        pull, energy = pull + (miss + shrink * rows[OUTPUT, n]) * rows[SLOPE, n], energy + rows[SLOPE, n] ** 2
        on_time += rows[ON_TIME, n]
        f.clock.steady = f.clock.steady + 1 if mean * rows[MEAN, max(n - 1, at)] >= 0 else 0
        level -= (miss * mean + rows[VARIANCE, n]) / count
    if f.clock.steady > _MOST_STEADY:
        lock.coast(f.judge, count)
        return
    if lock.is_spoiled(2 * error, 2 * state.noise, count, slicer):
        # The noise behind a discriminator rises steeply in a fade, while the eye is still open.
        evidence = 0.0
        for n in range(at, at + count):
            evidence += v.lane(evidence_of(v.splat(rows[OUTPUT, n]), v.splat(whole_error), slicer), 0)
        if f.judge.coasted > TILE or not evidence > _STILL_OPEN * count:
            lock.coast(f.judge, count)
            _steer_clock(f, 0.0, 0.0, state.noise)
            return
        state.noise = error
    if state.noise < _UNMISTAKABLE * slicer.spacing**2:  # a steady level says nothing of the clock
        on_time = evidence
        for n in range(at, at + count):
            rows[ON_TIME, n] = rows[EVIDENCE, n]
    lock.weigh(f.judge, evidence, on_time, count)
    state.noise = max(state.noise + _NOISE_RATE * (error - state.noise), _LEAST_NOISE)
    state.gain *= 1 - _LEVEL_RATE * level / max(efficiency(slicer, LEVEL, 2 * state.noise), 0.5)
    _steer_clock(f, pull, energy, state.noise)


@entry
def follow(
    f: Follower, data: C8_2D, origin: int, end: int, limit: int, final: bool, at: int, stop: int
) -> int:
    """Does tiles from symbol `at` of the results until `stop`, a loss, or sample `limit`. Returns its place.

    Going back in time, the limit is that sample's negative.
    """
    d, state, sampler = f.detector, f.equalizer.state, f.detector.sampling.sampler
    while at < stop:
        count, column = TILE, at // TILE
        room = limit - sampler.whole - length(d.sampling.interpolator) - 1
        if room < TILE * period(d):
            count = min(int((limit - position(f)) / period(d)) - 1, TILE) if final else 0
        if count <= 0:
            break
        carrier = sampler.frequency * period(d) if d.per_symbol > 2 else 0.0
        f.log[POSITION, column], f.log[PERIOD, column] = position(f), period(d)
        f.log[BASELINE, column], baseline, before = state.baseline + carrier, state.baseline, f.judge.coasted
        detect(d, data, origin, end, f.y, 2 * HISTORY, count)
        _equalize(f, at, count)
        _judge(f, at, count)
        if f.judge.coasted > before and state.age > count:  # unless it has just stepped
            state.baseline = baseline
        elif d.per_symbol > 2:
            _measure_carrier(f, at, count, carrier)
        shift = state.baseline if d.per_symbol > 2 else 0.0  # the oscillator takes it over
        sampler.frequency, state.baseline = sampler.frequency + shift / period(d), state.baseline - shift
        for k in range(2 * HISTORY):
            f.y[k] = f.y[2 * count + k] - np.float32(shift)
        f.log[NOISE, column], f.log[VERDICT, column] = 2 * state.noise, lock.verdict(f.judge)
        if f.judge.over_phase < _OFF_CLOCK:
            f.log[VERDICT, column] = lock.LOST
        at += count
        if count < TILE or f.log[VERDICT, column] == lock.LOST:
            break
    return at
