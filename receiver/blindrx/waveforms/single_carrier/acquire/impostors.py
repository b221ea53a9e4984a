"""Tests that a fit has the signal's own symbol rate and carrier.

An equalizer makes something like noisy PSK of a signal at any nearby rate, of every second symbol of one at
twice the rate, and of offset QPSK. Each of those would pass the judge.
"""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, fir
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import float32, squared
from blindrx.dsp.jit.types import C8_1D
from blindrx.dsp.lines import energy_of, peak_of
from blindrx.dsp.spectra import periodograms
from blindrx.waveforms.single_carrier.acquire.clock import Clock
from blindrx.waveforms.single_carrier.acquire.refine import Fit
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import half_later

CLEAN = 1 / 40
"""Noise, over the squared spacing, below which a fit cannot have `beats`."""
_SLOWEST_BEAT = 0.004  # cycles a symbol; fading is slower, and a smaller error of the clock is followed
_DEEP = 0.6  # a beat's amplitude, over the mean evidence
_PAIRED = 0.6  # the correlation of neighbouring signs
_AS_GOOD = 0.3  # of the evidence. A true signal has next to none half a symbol later, and mostly less
_EDGE_LEVEL = 10**-2.3
_BINS = np.arange(-128, 128)
_FREQUENCIES = _BINS / 128  # cycles a symbol
_IN_BAND = (abs(_FREQUENCIES) < 0.5) / np.float32(127)  # the weights of a mean


def beats(z: Array, noise: float, alphabet: Alphabet, margin: float) -> bool:
    """Whether the fit comes and goes, as it does at the difference of two rates, or of two carriers.

    By chance, the result is True once in exp(margin) tries at most.
    """
    fits = evidence.of(z, noise, alphabet)[0]
    power = periodograms((fits[None] - fits.mean()).astype(np.complex64), 2 * len(z), 0, 1)[0]
    power = power[math.ceil(len(power) * (_SLOWEST_BEAT + 1 / len(z))) : len(power) // 2 + 1]
    is_deep = 2 * math.sqrt(power.max()) > _DEEP * fits.sum()
    return bool(is_deep and power.max() > (math.log(len(z)) + margin) * power.mean())


@kernel(allocates=True)
def _fitness(z: C8_1D, turn: complex, noise: float, slicer: Slicer) -> float:
    """The evidence for z·turn, at the level that this noise implies."""
    turned, energy = scratch.samples(1, len(z))[0], 1e-30
    for n in range(len(z)):
        turned[n] = (z[n] * turn).real + 0j if slicer.is_real else z[n] * turn
        energy += squared(turned[n])
    gain = float32(math.sqrt((1 + noise / (1 + slicer.is_real)) * len(z) / energy))
    for n in range(len(z)):
        turned[n] *= gain
    return peak_of(evidence.in_even_noise(turned, noise, slicer)[0])[1] * len(z)


@entry(allocates=True)
def _compare(z: C8_1D, late: C8_1D, axis: complex, noise: float, slicer: Slicer) -> tuple[float, float]:
    """The fitness of z, and the best that `late` has as it is, on its own axis, or on the other rail."""
    best = -math.inf
    for turn in (1 + 0j, axis, -1j):
        for power in (noise, 1.6 * noise):
            if slicer.is_real or turn != -1j:
                best = max(best, _fitness(late, turn, power, slicer))
    return _fitness(z, 1 + 0j, noise, slicer), best


def fits_between(layout: Layout, rows: Samples, taps: Array, noise: float, margin: float) -> bool:
    """Whether the output also fits half a symbol later, by more than `margin` deviations of chance.

    A staggered signal may, since its other rail holds the next symbol. But it is BPSK at half the rate if
    its symbols come in pairs.
    """
    alphabet = layout.alphabet
    if layout.is_staggered:
        signs = np.sign(fir.apply(rows, taps).real)
        products = signs[1:] * signs[:-1]
        return bool(abs(products[: len(products) // 4 * 4].reshape(-1, 4).mean(0)).max() > _PAIRED)
    x, count = fir.padded(rows), rows.shape[1] - taps.shape[1]
    z, late = fir.outputs(x, taps, count), fir.outputs(x, half_later(taps), count)
    late *= math.sqrt((1 + noise) * count / (energy_of(late) + 1e-30))
    own, best = _compare(z, late, alphabet.axes(late)[0], noise, alphabet.slicer)
    return best > _AS_GOOD * own + margin * math.sqrt(abs(own))


def off_centre(fit: Fit, channel: Samples, clock: Clock) -> float:
    """How far above the carrier the middle of the band lies, in cycles a symbol.

    It is half-way between the points at which the response sinks from sight, which echoes hardly move.
    """
    layout = fit.capture.layout
    coarse = clock.centre - fit.capture.frequency * layout.samples_per_symbol
    power = periodograms(layout.with_turn(channel)[:, 0], 0, 0, 1)[0]
    level = power[:: len(power) // len(_BINS)].take(_BINS)
    if layout.is_staggered:  # its clock gives the carrier, unless it is plain BPSK a quarter away
        for side in (_FREQUENCIES, -_FREQUENCIES):
            beyond, opposite = level[abs(side - 0.62) < 0.1].mean(), level[abs(side + 0.55) < 0.1].mean()
            if beyond > max(6 * opposite, level[abs(side) < 0.25].mean() / 8):
                return 0.25
        return coarse
    floor = 12 * channel.shape[2] * (fit.noise + 0.02) / (len(fit.symbols) * fit.worth**0.5)
    if floor > 0.05:
        return coarse
    above = _FREQUENCIES[level > max(_EDGE_LEVEL, floor) * (level @ _IN_BAND)]
    return coarse if not len(above) or above[-1] - above[0] > 1.65 else float(above[0] + above[-1]) / 2
