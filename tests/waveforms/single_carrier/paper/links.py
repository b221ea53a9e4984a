"""Short FIR links like the paper's, and the exact error of an equalizer on them."""

import numpy as np
from scipy import signal

from blindrx.dsp.alphabet import alphabet_of
from tests.helpers import raised_cosine

COLOUR = (1, 0.5 - 0.25j, 0.5 - 0.1j, 0.4 + 0.3j)
"""The noise filter of Experiment 5."""


def two_rays(first=(1, 0.15), second=(0.8, 0.6), oversampling=2):
    """The channel of Experiment 1, or of Table III. A ray is its size and its phase lag in turns."""
    t = np.arange(4 * oversampling) / oversampling
    rays = zip((first, second), (0.25, 1), strict=True)
    return sum(a * np.exp(-2j * np.pi * lag) * raised_cosine(t - at, 0.35) for (a, lag), at in rays)[None]


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def noise_power(channel, snr_db, oversampling=2):
    """The paper's SNR is per sample."""
    return np.sum(abs(channel) ** 2) / len(channel) / oversampling * 10 ** (-snr_db / 10)


def transmit(rng, channel, count, noise=0.0, oversampling=2, colour=(1,), name="16qam"):
    """Returns (antennas, count · oversampling) samples and their symbols."""
    symbols = rng.choice(alphabet_of(name).points, count)
    padded = np.pad(channel, ((0, 0), (0, oversampling)))
    clean = np.array([signal.upfirdn(h, symbols, oversampling)[: count * oversampling] for h in padded])
    hiss = signal.lfilter(np.array(colour) / np.linalg.norm(colour), 1, gaussian(rng, *clean.shape))
    return clean + np.sqrt(noise) * hiss, symbols


def overall(taps, channel, oversampling=2):
    """The response from symbols to outputs (eq. 52)."""
    return sum(map(np.convolve, taps, channel))[oversampling - 1 :: oversampling]


def output_noise(taps, noise, colour=(1,)):
    """Eq. 34."""
    return noise * sum(np.sum(abs(np.convolve(g, colour)) ** 2) for g in taps) / np.linalg.norm(colour) ** 2


def mse(taps, channel, noise, delay=0, oversampling=2, colour=(1,)):
    """Eq. 53."""
    f = overall(taps, channel, oversampling)
    return np.sum(abs(f) ** 2) - 2 * f[delay].real + 1 + output_noise(taps, noise, colour)


def blind_mse(taps, channel, noise, delay=None, oversampling=2, colour=(1,)):
    """The error at the best complex gain, and at the best delay unless one is given."""
    f = abs(overall(taps, channel, oversampling)) ** 2
    return 1 - (f.max() if delay is None else f[delay]) / (f.sum() + output_noise(taps, noise, colour))


def response_matrix(channel, length, oversampling=2):
    """Maps flattened taps to the overall response."""
    units = np.eye(len(channel) * length).reshape(-1, len(channel), length)
    return np.array([overall(unit, channel, oversampling) for unit in units]).T


def wiener(channel, length, noise, delay=None, oversampling=2, colour=(1,)):
    """The known-channel Wiener taps, by regularised least squares; at the best delay unless one is given."""
    response = response_matrix(channel, length, oversampling)
    shaping = np.array([np.convolve(unit, colour) for unit in np.eye(length)]).T / np.linalg.norm(colour)
    penalty = noise * np.kron(np.eye(len(channel)), shaping.conj().T @ shaping)
    every = np.linalg.solve(response.conj().T @ response + penalty, response.conj().T)
    delay = np.argmax(np.diag(response @ every).real) if delay is None else delay
    return every[:, delay].reshape(len(channel), length)
