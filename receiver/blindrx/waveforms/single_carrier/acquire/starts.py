"""Equalizers to start from: the matched filter, and those of least kurtosis (block CMA)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples, aligned
from blindrx.dsp import fir
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.types import C8_2D, F4_2D
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import Taps, blend, in_rows, in_time, new_taps, newton_step

_ROLLOFF = 0.35
_PHASES = 16  # of a symbol, at which the matched filter is tried
LOADING = 0.05
"""Of R for the kurtosis: whitening lifts directions that hold only noise, so they take smaller steps."""
_STEP, _MOMENTUM, _SETTLED = 0.7, 0.5, 2e-4
_STARTS, _FINALISTS, _HEATS, _ROUNDS = 8, 3, 6, 30
_LARGEST_POWER = 8.0  # so that one impulse cannot decide


class Opened(NamedTuple):
    kurtosis: float
    taps: Array


@lru_cache(maxsize=16)
def _pulses(lags: int, turn: float, width: int) -> Array:
    """(_PHASES, 2, K): the pulse at delays all through one symbol, about the middle of the window."""
    t = np.arange(2 * lags) / 2 - (lags - 1) / 2 + 0.5 - np.arange(_PHASES)[:, None] / _PHASES
    pulses = in_rows(root_raised_cosine(t / width, _ROLLOFF)).reshape(_PHASES, 2, lags)
    return np.asarray(
        pulses
        * np.exp(2j * np.pi * turn * np.arange(lags))
        / np.linalg.norm(pulses, axis=(1, 2), keepdims=True)
    )


def matched_filter(layout: Layout, covariance: Array) -> Array:
    """A root-raised cosine at the timing that collects most power, with the antennas combined for most too.

    `covariance` is that of the rows, or for a real alphabet of their rails.
    """
    pulses, parts = _pulses(layout.lags, layout.turn, layout.pulse_width), layout.antennas
    if layout.alphabet.is_real:  # each antenna then has a rail in phase and one in quadrature
        pulses = np.stack([pulses, 1j * pulses], axis=1)
        shapes = np.stack([pulses.real, pulses.imag], axis=3).reshape(_PHASES, 2, -1)
    else:
        pulses = pulses[:, None]
        shapes = pulses.reshape(_PHASES, 1, -1)
    blocks = covariance.reshape(parts, shapes.shape[2], parts, -1).transpose(0, 2, 1, 3)
    powers = (shapes.conj()[:, None, None] @ blocks @ shapes.mT[:, None, None]).transpose(0, 1, 3, 2, 4)
    values, vectors = np.linalg.eigh(powers.reshape(_PHASES, parts * pulses.shape[1], -1))
    best = int(values[:, -1].argmax())
    weights = vectors[best, :, -1].reshape(parts, -1)
    if layout.alphabet.is_real:
        weights = (weights * np.exp(-1j * np.angle(weights.flat[abs(weights).argmax()]))).real
    return np.asarray(weights @ pulses[best].reshape(pulses.shape[1], -1)).reshape(2 * parts, -1)


def matched_rows(layout: Layout, rows: Samples) -> Samples:
    """The rows without what lies beside the band, from 1 symbol before the first to 3 after the last."""
    pulses = _pulses(layout.lags, layout.turn, layout.pulse_width)[:: _PHASES // 2]
    padded = np.pad(rows, ((0, 0), (1, 3)))
    return np.stack(
        [fir.apply(padded[row : row + 2], pulse) for row in range(0, len(rows), 2) for pulse in pulses]
    )


def at_each_timing(taps: Array) -> list[Array]:
    """An equalizer that was right for an earlier burst, at four timings within a symbol."""
    spectra = np.fft.fft(in_time(taps), 4 * taps.shape[1])
    delays = np.exp(-2j * np.pi * np.multiply.outer(np.arange(-2, 2) / 2, np.fft.fftfreq(spectra.shape[1])))
    return [in_rows(one) for one in np.fft.ifft(spectra * delays[:, None])[..., : 2 * taps.shape[1]]]


@entry
def _descend(
    rows: C8_2D,
    count: int,
    inverse: F4_2D,
    is_real: bool,
    rounds: int,
    taps: Taps,
    gradient: Taps,
    step: Taps,
    work: C8_2D,
) -> float:
    """Scales the taps to unit power, and steps against the gradient of E|z|⁴. Returns E|z|⁴."""
    rail, z, momentum = v.splat_complex(1 + 0j if is_real else 1 + 1j), work[0], work[1, : len(taps.flat)]
    momentum[:], kurtosis = 0, math.inf
    for remaining in range(rounds, -1, -1):
        fir.filter_rows(rows, 0, taps.rows, z, count)
        squares, fourths = v.zeros(), v.zeros()
        for n in range(0, count, 8):
            x = v.load(z, n) * rail
            squares += x * x
        scale = 1 / math.sqrt(v.total(squares) / count + 1e-30)
        for n in range(0, count, 8):
            x = v.load(z, n) * rail * v.splat(scale)
            fourths += x * x * v.minimum(v.power(x), v.splat(_LARGEST_POWER))
        before, kurtosis = kurtosis, v.total(fourths) / count
        blend(taps.flat, scale, taps.flat, 0.0)
        if not remaining or abs(before - kurtosis) < _SETTLED * kurtosis / 2:
            break
        for n in range(0, count, 8):
            x = v.load(z, n) * rail * v.splat(scale)
            v.store(z, n, x * (v.splat(kurtosis) - v.minimum(v.power(x), v.splat(_LARGEST_POWER))))
        newton_step(rows, 0, z, count, inverse, gradient, step)
        blend(momentum, _MOMENTUM, step.flat, _STEP * (0.7 if is_real else 1.0))
        blend(taps.flat, 1.0, momentum, 1.0)
    return kurtosis


class Descent:
    """Lowers the kurtosis of the output, which is least where the eye is most open, whatever the carrier.

    For a real alphabet the rows must be free of the carrier's frequency, since only one rail counts.
    """

    def __init__(self, layout: Layout, padded: Samples, count: int, inverse: Floats) -> None:
        self._layout, self._problem = layout, (padded, count, inverse, layout.alphabet.is_real)
        empty = np.zeros((len(padded), layout.lags))
        self._scratch = new_taps(empty), new_taps(empty), aligned(2, max(padded.shape[1], empty.size + 8))

    def run(self, start: Array, rounds: int) -> Opened:
        taps = new_taps(start)
        kurtosis = _descend(*self._problem, rounds, taps, *self._scratch)
        return Opened(kurtosis if kurtosis > 0.5 else math.inf, taps.rows)

    def search(self, first: list[Array], good_enough: float) -> list[Opened]:
        """The best from the starts given, and unless one of those is good enough from spikes too."""
        found = [self.run(start, _ROUNDS) for start in first]
        if min(one.kurtosis for one in found) > good_enough:
            layout, heats = self._layout, []
            for n in range(_STARTS):
                spike = np.zeros((2 * layout.antennas, layout.lags), complex)
                spike[n % len(spike), layout.lags // 4 + n * layout.lags // (2 * _STARTS)] = 1j ** (n // 2)
                heats.append(self.run(spike, _HEATS))
            found += [
                self.run(one.taps, _ROUNDS)
                for one in sorted(heats, key=lambda one: one.kurtosis)[:_FINALISTS]
            ]
        return sorted(found, key=lambda one: one.kurtosis)
