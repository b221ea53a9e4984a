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
_EYE_TRACES = 150
_WIDEST_FSK = 5  # symbol rates from the centre


def unequalized(samples: Array, rate: float, offset: float, traits: Traits | None) -> tuple[Array, str]:
    """Points of unit power from one antenna's samples, whose signal is at `offset` Hz, and what they are."""
    if traits is None:
        return _unit_power(samples[-MOST_POINTS:]), "input samples"
    step, ofdm = rate / traits.rate, traits.ofdm
    wanted = MOST_POINTS + (4 * (ofdm.fft_size + ofdm.prefix) if ofdm else 2 * _EDGE)
    tuned = _tuned(samples[-fft.next_fast_len(math.ceil(wanted * step)) :], offset / rate)
    if traits.pulsed:
        points, meaning = _at_best_instant(tuned, step), "sampled once a symbol"
    else:
        points, meaning = tuned, "tuned samples"
        if abs(step - 1) > 1e-6:
            points = _read(*_oversampled(tuned, step, 0), 0)
        if ofdm and len(points) >= 2 * (ofdm.fft_size + ofdm.prefix):
            points, meaning = _carriers(points, ofdm), "data carriers after the FFT"
    return _unit_power(points[-MOST_POINTS:]), meaning


def eye(samples: Array, rate: float, offset: float, traits: Traits, discriminated: bool) -> Array:
    """FSK's frequency, of unit power, as rows that span two symbols with a decision in the middle."""
    step = rate / traits.rate
    recent = samples[-fft.next_fast_len(math.ceil((_EYE_TRACES + 2 * _EDGE) * step)) :]
    if len(recent) < (2 * _EDGE + 2) * step:
        return np.zeros((0, 2 * _PHASES + 1), np.float32)
    if discriminated:
        frequency = recent.real
    else:
        reach = _WIDEST_FSK / step if np.iscomplexobj(recent) else min(_WIDEST_FSK / step, abs(offset) / rate)
        tuned = _own_band(_tuned(recent, offset / rate), reach)
        frequency = np.angle(tuned * np.roll(tuned, 1).conj())
    fine, step = _oversampled(frequency, step, 1.0)  # wide, as the pulses are not Nyquist's
    fine -= np.percentile(fine.real, (10, 90)).mean()  # the mean would follow the data
    phases = _best_phase(fine, step) + np.linspace(-1, 1, 2 * _PHASES + 1)
    rows = np.stack([_read(fine, step, phase).real for phase in phases], axis=1)
    return np.asarray(rows / (math.sqrt(np.mean(rows[:, _PHASES] ** 2)) or 1), np.float32)


def _tuned(samples: Array, cycles: float) -> Array:
    angles = (2 * np.pi * (-cycles * np.arange(len(samples)) % 1)).astype(np.float32)
    return np.asarray(samples * (np.cos(angles) + 1j * np.sin(angles)))


def _own_band(samples: Array, reach: float) -> Array:
    """Cuts off the noise outside the band that holds most of the power within `reach` cycles a sample."""
    spectrum, distances = fft.fft(samples), abs(fft.fftfreq(len(samples)))
    outward = np.argsort(distances)[: max(np.count_nonzero(distances <= reach), 1)]
    power = abs(spectrum[outward]) ** 2
    excess = np.cumsum(power - 2 * np.median(power[len(power) // 2 :]))  # the outer half is mostly noise
    edge = distances[outward[np.argmax(excess >= 0.99 * excess.max())]]
    return np.asarray(fft.ifft(spectrum * (distances <= min(1.25 * edge, reach))))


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
    fine, step = _oversampled(samples, step, _ROLL_OFF)
    return _read(fine, step, _best_phase(fine, step))


def _best_phase(fine: Array, step: float) -> float:
    """The power of a pulse train has a line at the symbol rate, whose phase says where the eye is widest."""
    angles = (2 * np.pi / step * np.arange(len(fine))).astype(np.float32)
    power = abs(fine) ** 2
    return math.atan2(power @ np.sin(angles), power @ np.cos(angles)) / (2 * np.pi)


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
