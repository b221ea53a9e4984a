"""The one classifier: which alphabet explains some equalized symbols best.

At unit power they are modelled as z = g·(s + noise of power N), with |g|² = 1/(1 + N). The likelihood has
many peaks in g for a dense alphabet, so it is annealed: N falls in steps, and g follows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.constellations import POINTS
from blindrx.dsp.alphabet import Alphabet, alphabet_of
from blindrx.dsp.decide import Slicer, soften
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_1D

MOST_SYMBOLS = 16_384
_MOST_TRIALS = 1 << 20  # symbols times points, for an alphabet whose points must all be tried
_COOLING, _COLDEST = 0.6, 1e-6
_WORSE = 0.2  # nats a symbol below the best so far, at which cooling stops
_LEAST_LIKELIHOOD = -12.0  # so that one impulse cannot decide
SIGNIFICANT = 12.0
"""Nats in all by which one alphabet must beat another."""
_MISMATCH = 0.01  # and this share of its evidence, since real errors are not quite Gaussian
_REFITTED, _BLURRED = 2, 1 / 12  # rivals, and noise over the squared spacing
_BIN = 1 / 128  # of the rms amplitude
_AHEAD = 6.0  # nats


class Match(NamedTuple):
    alphabet: Alphabet
    evidence: float
    """Nats a symbol, over Gaussian noise."""
    noise: float
    gain: complex
    """What brings the symbols to the alphabet's scale and axes."""


Refit = Callable[[Match], float]
"""Fits an equalizer to another alphabet, and returns the nats a symbol by which that fits better."""


@kernel
def _step(z: C8_1D, gain: complex, noise: float, slicer: Slicer) -> tuple[float, complex, float]:
    """The evidence at this gain and noise, and the next of each by expectation-maximisation."""
    likelihood, energy, errors, products = v.zeros(), v.zeros(), v.zeros(), lanes.spread(0j)
    for n in range(0, len(z), 16):
        symbols = lanes.times(lanes.load(z, n), lanes.spread(gain))
        mean, variance, term = soften(symbols, slicer, v.splat(noise))
        likelihood += v.maximum(term, v.splat(_LEAST_LIKELIHOOD))
        products = lanes.plus(products, lanes.times_conjugate(mean, symbols))
        energy += lanes.power(mean) + variance
        errors += v.minimum(lanes.power(lanes.minus(symbols, mean)) + variance, v.splat(12 * noise))
    seen, evidence = lanes.total(products), v.total(likelihood) / len(z) + math.log(squared(gain)) + 1
    return evidence, gain * seen * (v.total(energy) / (squared(seen) + 1e-30)), v.total(errors) / len(z)


@entry
def _anneal(z: C8_1D, axis: complex, slicer: Slicer) -> tuple[float, float, complex]:
    """For a multiple of 16 symbols of unit power, which `axis` turns to about the right phase."""
    best, best_noise, best_gain = -math.inf, 1.0, axis
    noise, gain = min(slicer.spacing**2, 3.0), axis
    while noise > _COLDEST:
        if noise > slicer.spacing**2 / 12:  # until decisions say more of the level than the power does
            gain *= math.sqrt((1 + noise) / squared(gain))
        evidence, after, _ = _step(z, gain, noise, slicer)
        if evidence > best:
            best, best_noise, best_gain = evidence, noise, gain
        elif evidence < best - _WORSE:
            break
        noise, gain = noise * _COOLING, after
    noise, gain = best_noise, best_gain
    for _ in range(6):
        evidence, after, next_noise = _step(z, gain, noise, slicer)
        if evidence > best:
            best, best_noise, best_gain = evidence, noise, gain
        noise, gain = max(next_noise, _COLDEST), after
    return best, best_noise, best_gain


def match(z: Array, alphabet: Alphabet) -> Match:
    """For at least 16 symbols with no carrier offset, at any scale and phase."""
    count = min(len(z), MOST_SYMBOLS, max(_MOST_TRIALS // alphabet.size, 1024)) // 16 * 16
    scale = 1 / math.sqrt(float(np.vdot(z[:count], z[:count]).real) / count + 1e-30)
    unit = np.array(z[:count] * scale, np.complex64)
    fits = (_anneal(unit, axis, alphabet.slicer) for axis in alphabet.axes(unit))
    evidence, noise, gain = max(fits, key=lambda fit: fit[0])
    return Match(alphabet, evidence, noise, gain * scale)


def match_rail(z: Array, alphabet: Alphabet) -> Match:
    """A real alphabet on the real rail alone, as a widely linear equalizer gives it. It is the best of a
    ladder of noise powers, on a histogram."""
    x = z.real[:MOST_SYMBOLS]
    unit = 1 / math.sqrt(float(x @ x) / len(x) + 1e-30)
    counts = np.bincount(np.minimum(abs(x) * (unit / _BIN), 4 / _BIN).astype(int))
    values, shares = (np.flatnonzero(counts) + 0.5) * _BIN, counts[counts > 0] / len(x)

    def best_of(variances: Array) -> tuple[float, float]:
        scale, spread = np.sqrt(1 + variances)[:, None], variances[:, None]
        distances = (scale * values - alphabet.points.real[:, None, None]) ** 2
        density = np.exp(-distances / (2 * spread)).mean(0) * scale / np.sqrt(spread)
        fits = (np.log(density + 1e-5) + values**2 / 2) @ shares
        return float(fits.max()), float(variances[fits.argmax()])

    evidence, variance = best_of(best_of(2.0 ** np.arange(-13, 3))[1] * 2.0 ** np.linspace(-0.6, 0.6, 17))
    return Match(alphabet, evidence, 2 * variance, unit * math.sqrt(1 + variance))


def named(most_points: float = math.inf) -> list[Alphabet]:
    return [alphabet_of(name) for name, points in POINTS.items() if len(points) <= most_points]


def _may_be(alphabet: Alphabet, other: Alphabet) -> bool:
    """A user's points may be a named alphabet, or nearly."""
    return alphabet.name == other.name or (alphabet.name not in POINTS and alphabet.size == other.size)


def has_rival(z: Array, alphabet: Alphabet, patient: bool, fitted: float, refit: Refit | None = None) -> bool:
    """Whether another alphabet plainly fits better, or if `patient`, about as well.

    Clean 16-QAM fits QPSK seven times as well as weak QPSK does. The symbols come from so many parameters
    `fitted` to this alphabet, which favours it, unless `refit` does the same for the nearest rivals.
    """
    others = [
        other
        for other in named(max(4 * alphabet.size, 64))
        if other.is_real >= alphabet.is_real and not _may_be(alphabet, other)
    ]
    own, *rivals = ((match_rail if alphabet.is_real else match)(z, one) for one in (alphabet, *others))
    rivals.sort(key=lambda found: -found.evidence)
    count = min(len(z), MOST_SYMBOLS)
    scores = [rival.evidence + fitted / 2 / len(z) for rival in rivals]
    for n, rival in enumerate(rivals[:_REFITTED] if refit else []):
        if (
            refit
            and own.noise > _BLURRED * alphabet.spacing**2
            and own.evidence > rival.evidence > own.evidence / 2
        ):
            scores[n] = own.evidence + refit(rival)
    lead = (own.evidence - max(scores, default=-math.inf)) * count
    if patient and count < MOST_SYMBOLS:
        return lead < _AHEAD
    return -lead > _MISMATCH * abs(own.evidence) * count + (SIGNIFICANT if count < MOST_SYMBOLS else 0)
