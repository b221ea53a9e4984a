"""The real equalizer, with soft decision feedback and a wandering baseline.

    u[k] = gain·(y[k] − baseline)
    z[n] = taps · (u[2n] … u[2n + 18],  ŝ[n − 1] … ŝ[n − 8],  two running means each of u and of ŝ,  1)

ŝ is the posterior mean of a symbol. The baseline follows u − ŝ slowly, so a run of one level does not pull
it. The running means are the long tail of the equalizer: they undo AC coupling, and take out what a radio's
tuning adds between one symbol and the next few dozen. The taps are the Wiener solution for ŝ, drawn toward a
prior, so that a burst of a hundred symbols can afford all 32.

The judge's second rival, any phase, is here the phase of the clock: z is as likely to be the linear
equalizer's output half a symbol later. It is needed because a discriminator's noise is bounded, and an
equalizer that undoes the radio's filter makes that look more like two levels than like Gaussian noise.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, ndimage

from blindrx.arrays import Array
from blindrx.dsp import lock
from blindrx.dsp.decide import Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import either, entry, inline
from blindrx.dsp.jit.types import F4_1D, F4_2D, Record

FORWARD, CENTRE, SIZE = 19, 9, 32
FEEDBACK = slice(FORWARD, FORWARD + 8)
HISTORY = 9
"""Symbols of y that it needs besides those that it puts out."""
_FAST_INPUT, _FAST_SYMBOLS, _SLOW_INPUT, _SLOW_SYMBOLS, _CONSTANT = range(FEEDBACK.stop, SIZE)
OUTPUT, MEAN, VARIANCE, EVIDENCE, ON_TIME, SLOPE = range(6)
"""The rows of `Results.rows`. EVIDENCE and ON_TIME are over the two rivals. SLOPE is dz/dt, per symbol."""

_FAST, _SLOW, _BASELINE = 1 / 8, 1 / 40, 1 / 128  # per symbol
_SETTLED = 16  # symbols that a given baseline is worth
_LOUDEST = 4.0  # times the signal's rms: the noise between bursts is cut off here
_DIFFERENTIATOR = (0.77, -0.17)
_LEAST_NOISE = 0.004  # that weighs the prior: a clean signal's taps must not wander with its clock
_PATTERN_LAGS, _PATTERN_SPAN, _PATTERN = (8, 16), 31, 0.72
_CLOCK_LINE = 0.12  # nats for a unit of power that the eye has over its crossings
_LANES = np.arange(v.LANES, dtype=np.float32)
_CLICK = 3.5  # standard deviations, beyond which an error counts ever less


class State(Record):
    gain: float
    baseline: float
    noise: float
    """The variance of z."""
    age: int
    benefit: float
    """The variance without feedback, over that."""


class Equalizer(NamedTuple):
    state: State
    taps: F4_1D
    linear: F4_1D
    """The best taps without feedback."""
    regressors: F4_1D
    """Those of the next symbol, but for the forward ones."""


class Results(NamedTuple):
    rows: F4_2D
    regressors: F4_2D
    """(symbols, SIZE)."""


def new_equalizer(
    taps: Array, linear: Array, gain: float, baseline: float, noise: float, benefit: float = 1.0
) -> Equalizer:
    regressors = (np.arange(SIZE) == _CONSTANT).astype(np.float32)
    return Equalizer(
        State.new(gain=gain, baseline=baseline, noise=noise, benefit=benefit),
        taps.astype(np.float32),
        linear.astype(np.float32),
        regressors,
    )


def new_results(symbols: int) -> Results:
    return Results(np.zeros((6, symbols), np.float32), np.zeros((symbols, SIZE), np.float32))


def plain_taps(pulse: tuple[float, ...]) -> Array:
    """A symmetric filter, given from its centre outward, that takes off half of the slow mean's error."""
    taps, reach = np.zeros(SIZE), len(pulse) - 1
    taps[CENTRE - reach : CENTRE + reach + 1] = pulse[:0:-1] + pulse
    taps[[_SLOW_INPUT, _SLOW_SYMBOLS]] = -0.5 * taps.sum(), 0.5 * taps.sum()
    return taps


@inline
def rebase(e: Equalizer, baseline: float) -> None:
    """Starts afresh from another baseline."""
    e.state.baseline, e.state.age = baseline, 0
    e.regressors[FORWARD:_CONSTANT] = 0


@inline
def evidence_of(z: v.Vector, noise: v.Vector, slicer: Slicer) -> v.Vector:
    """Over Gaussian noise, for symbols of that variance."""
    symbol, power = (z, v.zeros()), v.maximum(noise + noise, v.splat(lock.judged_noise(0.0, slicer)))
    return lock.over_noise(symbol, soften(symbol, slicer, power)[2], power, slicer)


@entry
def equalize(e: Equalizer, y: F4_1D, count: int, slicer: Slicer, out: Results, at: int) -> None:
    """Symbol n is centred on y[2n + CENTRE], and goes to place at + n."""
    s, x, taps = e.state, e.regressors, e.taps
    noise, lane = v.splat(2 * s.noise), v.load(_LANES, 0)
    # One vector weighs z, the linear output, and that half a symbol later.
    noises = v.where_less(lane, v.splat(1), v.splat(s.noise), v.splat(s.noise * s.benefit))
    gain, loudest = np.float32(s.gain), np.float32(_LOUDEST)
    for n in range(count):
        row, baseline = out.regressors[at + n], np.float32(s.baseline)
        for k in range(FORWARD):
            row[k] = min(max(gain * (y[2 * n + k] - baseline), -loudest), loudest)
        for k in range(FORWARD, SIZE):
            row[k] = x[k]
        z, near, far = np.float32(0), np.float32(0), np.float32(0)
        for k in range(SIZE):
            z += taps[k] * row[k]
        for k in range(2, FORWARD - 2):
            near += taps[k] * (row[k + 1] - row[k - 1])
            far += taps[k] * (row[k + 2] - row[k - 2])
        on_time, midway = np.float32(0), np.float32(0)
        for k in range(FORWARD - 1):
            on_time, midway = on_time + e.linear[k] * row[k], midway + e.linear[k] * row[k + 1]
        for k in range(_FAST_INPUT, SIZE):
            on_time, midway = on_time + e.linear[k] * row[k], midway + e.linear[k] * row[k]
        means, variances, _ = soften(lanes.spread(complex(z)), slicer, noise)
        mean = v.lane(means[0], 0)
        three = v.where_less(lane, v.splat(1), v.splat(z), v.splat(on_time))
        weighed = evidence_of(v.where_less(lane, v.splat(2), three, v.splat(midway)), noises, slicer)
        stronger = _CLOCK_LINE * (min(float(on_time) ** 2, _LOUDEST) - min(float(midway) ** 2, _LOUDEST))
        against = min(v.lane(weighed, 2) - v.lane(weighed, 1) - stronger, -lock.OUTLIER)
        out.rows[OUTPUT, at + n], out.rows[MEAN, at + n] = z, mean
        out.rows[VARIANCE, at + n], out.rows[EVIDENCE, at + n] = v.lane(variances, 0), v.lane(weighed, 0)
        out.rows[ON_TIME, at + n] = math.log(2) - math.log(1 + math.exp(against))
        out.rows[SLOPE, at + n] = 2 * (_DIFFERENTIATOR[0] * near + _DIFFERENTIATOR[1] * far)
        for k in range(_FAST_INPUT - 1, FORWARD, -1):
            x[k] = x[k - 1]
        x[FORWARD], level = mean, (row[CENTRE - 1] + 2 * row[CENTRE] + row[CENTRE + 1]) / 4
        x[_FAST_INPUT] += _FAST * (level - x[_FAST_INPUT])
        x[_FAST_SYMBOLS] += _FAST * (mean - x[_FAST_SYMBOLS])
        x[_SLOW_INPUT] += _SLOW * (level - x[_SLOW_INPUT])
        x[_SLOW_SYMBOLS] += _SLOW * (mean - x[_SLOW_SYMBOLS])
        s.age += 1
        s.baseline += max(1 / (s.age + _SETTLED), _BASELINE) * (level - mean) / s.gain


@either
def timing_shrink(noise: float) -> float:
    """The share of z to leave out of a timing error. ŝ − z is least where z is weakest, which is between
    the symbols; leaving out the Wiener bias cancels that pull, and as much again adds the clock's line."""
    return 2 * noise / (1 + 2 * noise)


def is_data(z: Array) -> Array:
    """False in a preamble, among flags and on a steady level. A pattern teaches nothing about the channel."""
    signs, data = np.sign(z), np.ones(len(z), bool)
    for lag in _PATTERN_LAGS:
        if len(z) > lag:
            alike = ndimage.uniform_filter1d(signs[lag:] * signs[:-lag], _PATTERN_SPAN) > _PATTERN
            data[lag:] &= ~alike
            data[:-lag] &= ~alike
    return data


class Moments(NamedTuple):
    """Weighted sums over symbols, of the regressors x and the sent symbols s."""

    xx: Array
    xs: Array
    ss: float
    weight: float

    @classmethod
    def of(cls, results: Results, weights: Array, noise: float) -> Self:
        """Of the first `len(weights)` symbols. A discriminator's clicks are weighted down."""
        x, rows = results.regressors[: len(weights)], results.rows[:, : len(weights)]
        limit = _CLICK**2 * max(noise, _LEAST_NOISE)
        weights = (weights * limit / np.maximum((rows[OUTPUT] - rows[MEAN]) ** 2, limit)).astype(np.float32)
        weighted, energy = x.T * weights, float(weights @ (rows[MEAN] ** 2 + rows[VARIANCE]))
        return cls(
            (weighted @ x).astype(float), (weighted @ rows[MEAN]).astype(float), energy, float(weights.sum())
        )

    def after(self, earlier: "Moments", keep: float) -> "Moments":
        xx, xs, ss, weight = earlier
        return Moments(
            self.xx + keep * xx, self.xs + keep * xs, self.ss + keep * ss, self.weight + keep * weight
        )


class Prior(NamedTuple):
    taps: Array
    spread: float
    """The standard deviation of each."""


class Design(NamedTuple):
    taps: Array
    """Unbiased."""
    noise: float
    fitted: float
    """The degrees of freedom that the symbols gave it."""


def design(moments: Moments, prior: Prior, noise: float, feedback: bool) -> Design:
    """The most probable taps, for symbols with about that much noise."""
    xx, xs, ss, weight = moments
    used = np.arange(SIZE) if feedback else np.delete(np.arange(SIZE), FEEDBACK)
    ridge, taps = max(noise, _LEAST_NOISE) / prior.spread**2, np.zeros(SIZE)
    inverse = linalg.inv(xx[np.ix_(used, used)] + ridge * np.eye(len(used)), check_finite=False)
    taps[used] = inverse @ (xs + ridge * prior.taps / (1 + noise))[used]
    taps *= ss / (taps @ xs)
    fitted = len(used) - ridge * float(inverse.trace())
    error = float(taps @ xx @ taps - ss) / max(weight - fitted, 1)
    if not math.isfinite(error):
        raise np.linalg.LinAlgError("the symbols hold no signal")
    return Design(taps, max(error, 1e-6), fitted)
