"""The constellation before equalization: what a receiver with no equalizer would have to slice.

The receivers fold filtering, timing and equalization into one step, so no such signal exists inside them.
It is made here from the input: tuned, filtered, and sampled at the best instant, or for OFDM transformed.
"""

import math

import numpy as np
from scipy import fft

from blindrx.arrays import Array
from blindrx.settings import Multicarrier, Traits

MOST_POINTS = 2048
_ROLL_OFF = 0.35  # the transmitter's is not known, and a wrong one adds far less scatter than an echo does
_PHASES = 8
_EDGE = 4  # symbols at each end that the circular filter spoils


def unequalized(samples: Array, rate: float, offset: float, traits: Traits | None) -> tuple[Array, str]:
    """Points of unit power from one antenna's samples, whose signal is at `offset` Hz, and what they are."""
    if traits is None:
        return _unit_power(samples[-MOST_POINTS:]), "input samples"
    step, ofdm = rate / traits.rate, traits.ofdm
    wanted = MOST_POINTS + (4 * (ofdm.fft_size + ofdm.prefix) if ofdm else 2 * _EDGE)
    recent = samples[-fft.next_fast_len(math.ceil(wanted * step)) :]
    angles = (2 * np.pi * (-offset / rate * np.arange(len(recent)) % 1)).astype(np.float32)
    tuned = recent * (np.cos(angles) + 1j * np.sin(angles))
    if traits.pulsed:
        points, meaning = _at_best_instant(tuned, step), "sampled once a symbol"
    else:
        points, meaning = tuned, "tuned samples"
        if abs(step - 1) > 1e-6:
            points = _read(*_oversampled(tuned, step, 0), 0)
        if ofdm and len(points) >= 2 * (ofdm.fft_size + ofdm.prefix):
            points, meaning = _carriers(points, ofdm), "data carriers after the FFT"
    return _unit_power(points[-MOST_POINTS:]), meaning


def _oversampled(samples: Array, step: float, roll_off: float) -> tuple[Array, float]:
    """Through a root-raised cosine for symbols `step` samples apart. Also returns their new distance."""
    count = len(samples)
    reach = min(int(count / step * (1 + roll_off) / 2), (count - 1) // 2)
    bins = np.arange(-reach, reach + 1)
    excess = (abs(bins) * step / count - (1 - roll_off) / 2) / max(roll_off, 1e-9)
    spectrum = np.zeros(fft.next_fast_len(math.ceil(_PHASES * count / step)), np.complex64)
    spectrum[bins] = fft.fft(samples)[bins] * np.cos(np.pi / 2 * excess.clip(0, 1))
    return fft.ifft(spectrum), step * len(spectrum) / count


def _read(fine: Array, step: float, phase: float) -> Array:
    instants = (np.arange(_EDGE, int(len(fine) / step) - _EDGE) + phase) * step
    whole = instants.astype(int)
    return np.asarray(fine[whole] + (instants - whole) * (fine[whole + 1] - fine[whole]))


def _at_best_instant(samples: Array, step: float) -> Array:
    """The power of a pulse train has a line at the symbol rate, whose phase says where the eye is widest."""
    fine, step = _oversampled(samples, step, _ROLL_OFF)
    angles = (2 * np.pi / step * np.arange(len(fine))).astype(np.float32)
    power = abs(fine) ** 2
    return _read(fine, step, math.atan2(power @ np.sin(angles), power @ np.cos(angles)) / (2 * np.pi))


def _carriers(samples: Array, ofdm: Multicarrier) -> Array:
    """A symbol starts where its prefix best matches the samples one FFT later."""
    size, period = ofdm.fft_size, ofdm.fft_size + ofdm.prefix
    products = samples[size:] * samples[:-size].conj()
    folded = products[: len(products) // period * period].reshape(-1, period).sum(axis=0)
    sums = np.cumsum(np.r_[0, folded, folded])
    start = int(abs(sums[ofdm.prefix :][:period] - sums[:period]).argmax())
    blocks = samples[start:][: (len(samples) - start) // period * period].reshape(-1, period)
    return np.asarray(fft.fft(blocks[:, ofdm.prefix :])[:, ofdm.carriers].ravel())


def _unit_power(points: Array) -> Array:
    power = np.mean(abs(points.astype(complex)) ** 2) if len(points) else 0
    return (points / (math.sqrt(power) or 1)).astype(np.complex64)
