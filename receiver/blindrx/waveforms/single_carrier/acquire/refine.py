"""From a half-open eye to the least-squares equalizer, by soft decisions (expectation-maximisation).

The output of unit power is modelled as z = carrier · (√(1−J)·symbol + noise of power J).
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import rotation
from blindrx.waveforms.single_carrier.acquire.carrier import smooth
from blindrx.waveforms.single_carrier.acquire.cma import Basis

_SETTLED = 0.002  # the relative change of J at which to stop
_SMOOTHING = 21


class Fit(NamedTuple):
    weights: Array
    """Of unit norm, on the basis."""
    carrier: Samples
    frequency: float
    """The carrier's mean, in cycles per symbol."""
    error: float
    """J."""
    symbols: Samples
    """The unbiased output, with the carrier removed."""
    decisions: Samples
    """Posterior means."""
    likelihood: float
    """Of the output, per symbol."""


def refine(
    basis: Basis,
    alphabet: Alphabet,
    weights: Array,
    carrier: Samples,
    frequency: float,
    error: float = 0.03,
    rounds: int = 40,
) -> Fit:
    count = len(carrier)
    time = np.linspace(-1, 1, count, dtype=np.float32)
    for remaining in range(rounds, -1, -1):
        weights = (weights / np.linalg.norm(weights)).astype(np.complex64)
        gain = math.sqrt(1 - error)
        symbols = weights @ basis.regressors / (gain * carrier)
        means, variances, likelihood = alphabet.soften(symbols, error / (1 - error))
        decisions, doubt = means, float(variances.mean())
        miss = symbols - decisions
        noise = max(float(np.vdot(miss, miss).real) / count + doubt, 1e-7)
        previous, error = error, noise / (1 + noise)
        if not remaining or not abs(error - previous) > _SETTLED * error:
            break
        # The decisions partly echo the present output, which slows convergence unless that part is removed.
        echo = min(doubt / noise, 0.7)
        weights = basis.correlate(decisions * carrier) - echo / gain * weights
        slope = 3 * float((symbols * decisions.conj()).imag @ time) / count / (1 - echo)
        frequency += slope / (math.pi * count)
        carrier = carrier * rotation(slope / (math.pi * count), count) * np.complex64(np.exp(-1j * slope))
    return Fit(
        weights, carrier, frequency, error, symbols, decisions, float(likelihood.mean()) - 2 * math.log(gain)
    )


def follow_wander(basis: Basis, alphabet: Alphabet, fit: Fit) -> Fit:
    """Lets phase and gain move within the window, for as long as that explains more than chance would."""
    for _ in range(3):
        wander = smooth(fit.symbols * fit.decisions.conj(), _SMOOTHING)
        wander /= smooth(np.abs(fit.decisions) ** 2, _SMOOTHING) + 1e-6
        before, after = (np.mean(np.abs(fit.symbols - g * fit.decisions) ** 2) for g in (1, wander))
        if not after < 0.85 * before:
            break
        carrier = (fit.carrier * wander / np.sqrt(np.mean(np.abs(wander) ** 2))).astype(np.complex64)
        fit = refine(basis, alphabet, fit.weights, carrier, fit.frequency, fit.error, rounds=4)
    return fit


def clock_stretch(basis: Basis, fit: Fit, slope: Samples) -> float:
    """By what share the sampling step should grow, or 0 if that is within the noise.

    `slope` is the derivative of `fit.symbols` with respect to the sampling instant, per sample.
    """
    time = np.arange(len(slope), dtype=np.float32) - len(slope) / 2
    effects = np.array([2 * time * slope, 1j * time * fit.symbols]) * fit.carrier
    effects -= basis.correlate(effects) @ basis.regressors  # what the taps could do instead
    inverse = np.linalg.inv((effects.conj() @ effects.T).real.astype(float))
    stretch = inverse[0] @ (effects.conj() @ ((fit.decisions - fit.symbols) * fit.carrier)).real
    return float(stretch) if stretch**2 > 2 * fit.error * inverse[0, 0] else 0.0
