"""Tests that a fit has the signal's own symbol rate and carrier.

An equalizer makes something like noisy PSK of a signal at any nearby rate, of every second symbol of one at
twice the rate, and of offset QPSK. Each of those would pass the judge.
"""

import math

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp import evidence, fir
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import power_of
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import half_later

_SLOWEST_BEAT = 0.004  # cycles a symbol; fading is slower, and a smaller error of the clock is followed
_DEEP = 0.6  # a beat's amplitude, over the mean evidence
_AS_GOOD = 0.6


def beats(z: Array, noise: float, alphabet: Alphabet, margin: float) -> bool:
    """Whether the fit comes and goes, as it does at the difference of two rates, or of two carriers.

    By chance, the result is True once in exp(margin) tries at most.
    """
    fits = evidence.of(z, noise, alphabet)[0]
    power = power_of(np.fft.rfft(fits - fits.mean(), 2 * len(z)))[math.ceil(2 * len(z) * _SLOWEST_BEAT) + 2 :]
    is_deep = 2 * math.sqrt(power.max()) > _DEEP * fits.sum()
    return bool(is_deep and power.max() > (math.log(len(z)) + margin) * power.mean())


def fits_between(layout: Layout, rows: Samples, taps: Array, noise: float, margin: float) -> bool:
    """Whether the output fits nearly as well half a symbol later, by more than `margin` deviations of chance.

    A staggered signal may, since its other rail holds the next symbol. But it is BPSK at half the rate if
    its symbols come in pairs.
    """
    alphabet = layout.alphabet
    if layout.is_staggered:
        signs = np.sign(fir.apply(rows, taps).real)
        products = signs[1:] * signs[:-1]
        return bool(abs(products[: len(products) // 4 * 4].reshape(-1, 4).mean(0)).max() > _AS_GOOD)
    z, late = fir.apply(rows, taps)[:-1], fir.apply(rows, half_later(taps))
    late = late * math.sqrt((1 + noise) / (power_of(late).mean() + 1e-30))
    aligned = late * np.exp(-1j * np.angle(alphabet.strip(late).sum()) / alphabet.harmonic)
    options = (
        np.stack([late.real, late.imag, aligned.real]) if alphabet.is_real else np.stack([late, aligned])
    )

    def fitness(x: Array, powers: Array) -> float:
        unit = np.atleast_2d(x / np.sqrt(power_of(x).mean(-1, keepdims=True) + 1e-30))
        scaled = unit * np.sqrt(1 + powers / (1 + alphabet.is_real))[:, None, None]
        return float(evidence.of(scaled + 0j, powers[:, None, None], alphabet)[0].sum(2).max())

    own = fitness(z.real if alphabet.is_real else z, np.array([noise]))
    return fitness(options, noise * np.array([1.0, 1.6])) > _AS_GOOD * own + margin * math.sqrt(abs(own))
