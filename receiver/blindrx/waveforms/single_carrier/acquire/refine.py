"""From a half-open eye to the Wiener equalizer, by Newton's steps on soft decisions.

The output is scaled to z = symbol + noise of power N. With ŝ its posterior mean, e = (1 + N)·ŝ − z has no
correlation with the regressors at the Wiener equalizer. Plain EM would add R⁻¹·Yᴴe to the taps, and crawl in
a weak signal, because ŝ partly echoes z. Newton's step is longer by 1/(1 − echo), with echo = (1 +
N)·E[variance]/N.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fir, lock
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.carrier import chirp
from blindrx.dsp.decide import PHASE, TAPS, Slicer, efficiency, soften
from blindrx.dsp.jit import lanes, scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_1D, C8_2D, C16_1D, C16_2D, F4_2D
from blindrx.dsp.lines import energy_of, power_of
from blindrx.waveforms.single_carrier.acquire.capture import Capture
from blindrx.waveforms.single_carrier.acquire.wiener import slope_of
from blindrx.waveforms.single_carrier.taps import blend, descent_from, inner, newton_step, taps_of

_MOST_ECHO = 0.75
_SETTLED = 0.3  # nats in all
_SMOOTHING = 21  # symbols, in a strong signal
_OUTPUT, _MEAN, _ERROR = range(3)


class Fit(NamedTuple):
    capture: Capture
    taps: Array
    """They give unbiased symbols."""
    noise: float
    evidence: float
    """Nats a symbol, over Gaussian noise."""
    symbols: Samples
    """Of a real alphabet too, with the other rail."""
    decisions: Samples
    """Posterior means."""
    worth: float
    """Their efficiency for the taps."""


@kernel
def _refine(
    rows: C8_2D,
    count: int,
    inverse: F4_2D,
    slicer: Slicer,
    noise: float,
    rounds: int,
    steers: bool,
    lags: int,
    space: C8_2D,
    work: C8_2D,
) -> tuple[float, float, float]:
    """Returns the noise, the evidence a symbol, and the frequency taken off the rows about their middle."""
    taps, gradient, step = taps_of(space, len(rows), lags)
    rails, rail = (0.5, v.zeros()) if slicer.is_real else (1.0, v.splat(1))
    width, frequency, evidence = work.shape[1], 0.0, -math.inf
    for remaining in range(rounds, -1, -1):
        fir.filter_rows(rows, 0, taps.rows, work[_OUTPUT], count)
        energy, error_power = v.zeros(), rails * noise
        for n in range(0, count, 16):
            z = lanes.load(work, _OUTPUT * width + n)
            energy += v.minimum(z[0] * z[0] + z[1] * z[1] * rail, v.splat(1e30))
        scale = math.sqrt((1 + error_power) * count / (v.total(energy) + 1e-30))
        blend(taps.flat, scale, taps.flat, 0.0)
        total, errors, doubt, tilt = v.zeros(), v.zeros(), v.zeros(), v.zeros()
        limit = v.splat(12 * error_power + slicer.spacing**2 / 8)
        for n in range(0, count, 16):
            z = lanes.scaled(lanes.load(work, _OUTPUT * width + n), v.splat(scale))
            own = z[0], z[1] * rail
            mean, variance, likelihood = soften(own, slicer, v.splat(noise))
            total += lock.over_noise(own, likelihood, v.splat(noise), slicer)
            miss = lanes.power(lanes.minus(own, mean))
            errors, doubt = errors + v.minimum(miss, limit), doubt + variance
            times = v.load(lanes.NUMBERS, 0) + v.splat(n - (count - 1) / 2)
            tilt += lanes.times_conjugate(z, mean)[1] * times
            error = lanes.minus(lanes.scaled(mean, v.splat(1 + error_power)), own)
            lanes.store(work, _OUTPUT * width + n, z)
            lanes.store(work, _MEAN * width + n, mean)
            lanes.store(
                work,
                _ERROR * width + n,
                lanes.scaled(error, v.sqrt(v.minimum(limit / (miss + v.splat(1e-30)), v.splat(1)))),
            )
        before, evidence = evidence, v.total(total) / count
        found = (v.total(errors) + v.total(doubt)) / count / rails
        echo = min((1 + error_power) * v.total(doubt) / count / error_power, _MOST_ECHO)
        if not remaining or (abs(evidence - before) * count < _SETTLED and abs(found / noise - 1) < 0.003):
            break
        noise = min(max(noise * (found / noise) ** (1 / (1 - echo)), 1e-7), 2 * slicer.spacing**2)
        if steers:
            newton_step(rows, 0, work[_ERROR], count, inverse, gradient, step)
            curvature = 1.0
            if slicer.is_real and frequency:  # R of the rails has turned with the rows, so it may overshoot
                fir.filter_rows(rows, 0, step.rows, work[_ERROR], count)
                changes = v.zeros()
                for n in range(0, count, 16):
                    change = lanes.load(work, _ERROR * width + n)[0]
                    changes += change * change
                curvature = max(v.total(changes) / (count * inner(step.flat, gradient.flat) + 1e-30), 1.0)
            blend(taps.flat, 1.0, step.flat, 1 / ((1 - echo) * curvature))
        slope = (
            v.total(tilt)
            * 12
            / count**3
            / max(efficiency(slicer, PHASE, noise), 1 - _MOST_ECHO)
            / (2 * math.pi)
        )
        if abs(slope) * count > 5e-4:
            frequency, middle = frequency + slope, (count + lags - 1) / 2
            for n in range(0, count + lags, 8):
                rotors = lanes.phasors((v.splat(middle - n) - v.load(lanes.COUNTING, 0)) * v.splat(slope))
                for row in range(len(rows)):
                    v.store(rows, (row, n), v.multiply(v.load(rows, (row, n)), rotors))
    return noise, evidence, frequency


@entry(allocates=True)
def _refined(
    padded: C8_2D,
    count: int,
    inverse: F4_2D,
    slicer: Slicer,
    noise: float,
    rounds: int,
    steers: bool,
    start: C8_2D,
) -> tuple[float, Samples, tuple[Samples, float, float, Samples, Samples, float]]:
    """The frequency and the rows without it, and the rest of a `Fit`."""
    rows, work = scratch.samples(len(padded), padded.shape[1]), scratch.samples(3, padded.shape[1])
    for n in range(0, rows.size, 8):
        v.store(rows, n, v.load(padded, n))
    space, lags = descent_from(start), start.shape[1]
    noise, found, frequency = _refine(rows, count, inverse, slicer, noise, rounds, steers, lags, space, work)
    taps, worth = space[0, : start.size].reshape(start.shape), max(efficiency(slicer, TAPS, noise), 0.05)
    evidence = found if math.isfinite(found) else -math.inf
    return frequency, rows, (taps, noise, evidence, work[_OUTPUT, :count], work[_MEAN, :count], worth)


def refine(
    capture: Capture,
    start: Array,
    noise: float,
    inverse: Floats,
    rounds: int = 40,
    steers: bool = True,
    alphabet: Alphabet | None = None,
) -> Fit:
    """Unless it `steers`, it fits only the scale, the noise and the frequency."""
    slicer, taps = (alphabet or capture.layout.alphabet).slicer, np.ascontiguousarray(start, np.complex64)
    frequency, rows, fit = _refined(
        capture.padded, capture.symbols, inverse, slicer, noise, rounds, steers, taps
    )
    return Fit(capture.times(chirp(-frequency, 0.0, capture.columns), rows) if frequency else capture, *fit)


@kernel
def _smooth(values: C16_1D, width: int, sums: C16_1D) -> None:
    """Two moving averages in turn, in place, with the ends mirrored. `sums` has `width` values more."""
    for _ in range(2):
        for n in range(len(values) + width - 1):
            at = n - width // 2
            sums[n + 1] = sums[n] + values[min(max(at, -1 - at), 2 * len(values) - 1 - at)]
        for n in range(len(values)):
            values[n] = (sums[n + width] - sums[n]) * (1 / width)


@entry
def _local_gains(z: C8_1D, decisions: C8_1D, width: int, work: C16_2D) -> float:
    """Leaves in row 0 the least-squares gain about each symbol, and returns its variance."""
    gains, powers, total, energy = work[0, : len(z)], work[1, : len(z)], 0j, 0.0
    for n in range(len(z)):
        gains[n], powers[n] = z[n] * decisions[n].conjugate(), squared(decisions[n])
    for row in range(2):
        _smooth(work[row, : len(z)], width, work[2])
    for n in range(len(z)):
        gains[n] *= 1 / (powers[n].real + 1e-6)
        total, energy = total + gains[n], energy + squared(gains[n])
    return energy / len(z) - squared(total) / len(z) ** 2


def smoothing(fit: Fit) -> int:
    """The symbols over which `wander` averages."""
    return int(_SMOOTHING * max(4 * fit.noise, 1) / fit.worth) | 1


def wander(fit: Fit) -> Samples | None:
    """What undoes the movement of phase and gain in each column, if that explains more than chance would."""
    layout, width = fit.capture.layout, smoothing(fit)
    if 4 * width > len(fit.symbols):
        return None
    work = np.zeros((3, len(fit.symbols) + width), complex)
    # Chance gives the gains a variance of about 2N/3 for each symbol of the width.
    if not _local_gains(fit.symbols, fit.decisions, width, work) * width / fit.noise > 4:
        return None
    gains = work[0, : len(fit.symbols)].take(np.arange(fit.capture.columns) - layout.lags // 2, mode="clip")
    factors = gains.conj() / (power_of(gains) + 0.01 * energy_of(gains) / len(gains))
    return np.asarray(factors * math.sqrt(len(gains) / energy_of(factors)), np.complex64)


@entry
def _lateness(slope: C8_1D, z: C8_1D, decisions: C8_1D, is_real: bool) -> tuple[float, float]:
    """The least-squares a in decisions − z = a·t·slope, with t from the middle, and the slope's energy."""
    rail, product, weight, energy = (
        v.splat_complex(1 + 0j if is_real else 1 + 1j),
        v.zeros(),
        v.zeros(),
        v.zeros(),
    )
    for n in range(0, len(z), 8):
        own = v.load(slope, n) * rail
        ramp = own * (v.load(lanes.COUNTING, 0) + v.splat(n - (len(z) - 1) / 2))
        product += ramp * (v.load(decisions, n) - v.load(z, n))
        weight, energy = weight + ramp * ramp, energy + own * own
    return v.total(product) / (v.total(weight) + 1e-30), v.total(energy) + 1e-30


def clock_stretch(fit: Fit) -> float:
    """By what share the sampling step should grow, or 0 if that is within the noise."""
    layout, count = fit.capture.layout, len(fit.symbols)
    slope = fit.capture.filtered(slope_of(layout, fit.taps))
    lateness, energy = _lateness(slope, fit.symbols, fit.decisions, layout.alphabet.is_real)
    stretch, variance = (
        lateness / (2 * max(fit.worth, 0.25)),
        1.5 * fit.noise / (fit.worth * count**2 * energy),
    )
    return stretch if 4 * variance < stretch**2 < (2 / count) ** 2 else 0.0
