"""Equalizers to start from: the matched filter, and those of least kurtosis (block CMA)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fir
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit import vector as v
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import blend, descent_from, in_rows, in_time, newton_step, taps_of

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


@lru_cache(maxsize=16)
def _shapes(lags: int, turn: float, width: int, antennas: int, is_real: bool) -> tuple[Samples, Samples]:
    """At each timing, the pulse on each antenna alone: as (_PHASES, taps, count), and for the regressors.

    With a real alphabet, each antenna has one in phase and one in quadrature.
    """
    weights = np.kron(np.eye(antennas), [1, 1j]) if is_real else np.eye(antennas)
    taps = np.einsum("ac,prk->parkc", weights, _pulses(lags, turn, width))
    shapes = np.stack([taps.real, taps.imag], axis=3) if is_real else taps
    flat, own = (x.reshape(_PHASES, -1, weights.shape[1]).astype(np.complex64) for x in (taps, shapes))
    return flat, own


def matched_filter(layout: Layout, covariance: Samples) -> Array:
    """A root-raised cosine at the timing that collects most power, with the antennas combined for most too.

    `covariance` is that of the rows, or for a real alphabet of their rails.
    """
    is_real, size = layout.alphabet.is_real, len(covariance)
    taps, shapes = _shapes(layout.lags, layout.turn, layout.pulse_width, layout.antennas, is_real)
    if shapes.shape[2] == 1:
        powers = np.vecdot(shapes[..., 0], shapes[..., 0] @ covariance[:, :size].T)
        return np.asarray(taps[powers.real.argmax()].reshape(2, -1))
    values, vectors = np.linalg.eigh(shapes.conj().mT @ (covariance[:, :size] @ shapes))
    best = int(values[:, -1].argmax())
    weights = vectors[best, :, -1]
    if is_real:
        weights = (weights * np.exp(-1j * np.angle(weights[abs(weights).argmax()]))).real
    return np.asarray(taps[best] @ weights).reshape(-1, layout.lags)


def matched_rows(layout: Layout, rows: Samples) -> Samples:
    """The rows without what lies beside the band, from 1 symbol before the first to 3 after the last."""
    pulses = _pulses(layout.lags, layout.turn, layout.pulse_width)[:: _PHASES // 2]
    padded = np.pad(rows, ((0, 0), (1, 3)))
    return np.stack(
        [fir.apply(padded[row : row + 2], pulse) for row in range(0, len(rows), 2) for pulse in pulses]
    )


@lru_cache(maxsize=16)
def _delays(lags: int) -> Samples:
    """(4, 2K, 2K): what one antenna's taps are multiplied by to move them."""
    spectra = np.fft.fft(in_time(np.eye(2 * lags).reshape(-1, lags)), 4 * lags)
    delays = np.exp(-2j * np.pi * np.multiply.outer(np.arange(-2, 2) / 2, np.fft.fftfreq(4 * lags)))
    moved = np.fft.ifft(spectra * delays[:, None])[..., : 2 * lags]
    return in_rows(moved.reshape(-1, 2 * lags)).reshape(moved.shape).astype(np.complex64)


def at_each_timing(taps: Array) -> Array:
    """An equalizer that was right for an earlier burst, at four timings within a symbol."""
    return np.asarray(taps.reshape(len(taps) // 2, -1) @ _delays(taps.shape[1])).reshape(-1, *taps.shape)


@kernel
def _descend(
    rows: C8_2D, count: int, lags: int, inverse: F4_2D, is_real: bool, z: C8_1D, rounds: int, space: C8_2D
) -> float:
    """Scales the taps to unit power, and steps against the gradient of E|z|⁴. Returns E|z|⁴."""
    taps, gradient, step = taps_of(space, len(rows), lags)
    rail, momentum, kurtosis = v.splat_complex(1 + 0j if is_real else 1 + 1j), space[3], math.inf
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


@entry(allocates=True)
def _descended(
    rows: C8_2D, count: int, inverse: F4_2D, is_real: bool, start: C8_2D, rounds: int
) -> tuple[float, Samples]:
    space, z = descent_from(start), scratch.samples(1, rows.shape[1])[0]
    kurtosis = _descend(rows, count, start.shape[1], inverse, is_real, z, rounds, space)
    return kurtosis if kurtosis > 0.5 else math.inf, space[0, : start.size].reshape(start.shape)


class Descent:
    """Lowers the kurtosis of the output, which is least where the eye is most open, whatever the carrier.

    For a real alphabet the rows must be free of the carrier's frequency, since only one rail counts.
    """

    def __init__(self, layout: Layout, padded: Samples, count: int, inverse: Floats) -> None:
        self._layout, self._problem = layout, (padded, count, inverse, layout.alphabet.is_real)

    def run(self, start: Array, rounds: int) -> Opened:
        return Opened(*_descended(*self._problem, np.ascontiguousarray(start, np.complex64), rounds))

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
