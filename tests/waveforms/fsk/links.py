"""FSK as radios make it, independently of the product's transmitter."""

import numpy as np
from scipy import ndimage, signal

from tests.helpers import noise

RATE = 48_000
PREAMBLE = np.resize([1.0, -1.0], 64)


def levels_of(count):
    levels = np.arange(1.0 - count, count, 2)
    return levels / np.sqrt(np.mean(levels**2))


def symbols(seed, count, levels=2):
    return np.random.default_rng(seed).choice(levels_of(levels), count)


def shaped(sent, samples, smoothing=0.2):
    return ndimage.gaussian_filter1d(np.repeat(sent, samples), smoothing * samples)


def modulated(sent, index, samples=10, smoothing=0.2):
    """`index` is the distance of neighbouring frequencies, in symbol rates."""
    return np.exp(
        1j * np.pi * index / samples * np.cumsum(shaped(sent / abs(sent).min(), samples, smoothing))
    )


def in_noise(x, esn0_db, samples=10, seed=0):
    return x + np.sqrt(samples / 10 ** (esn0_db / 10)) * noise(seed, len(x))


def open_squelch(seed, count, samples):
    """What a discriminator makes of noise alone: loud, and bounded rather than Gaussian."""
    x = ndimage.uniform_filter1d(noise(seed, count + 1), max(samples // 2, 1))
    return 2 * samples / np.pi * ndimage.gaussian_filter1d(np.angle(x[1:] * x[:-1].conj()), 0.2 * samples)


def bursts_in_audio(seed, lengths, samples=5, hiss=0.15, coupling=200):
    """The audio, each burst's symbols, and their first samples. Each has a baseline and a timing of its own.

    `coupling` is the time constant of the audio's high-pass filter, in symbols.
    """
    rng, parts, sent, starts = np.random.default_rng(seed), [], [], []
    for n, length in enumerate([*lengths, 0]):
        parts.append(open_squelch(seed + n, int(rng.uniform(500, 900) * samples), samples))
        if length:
            sent.append(np.r_[PREAMBLE, symbols(seed + n, length)])
            starts.append(sum(map(len, parts)))
            parts.append(shaped(sent[-1], samples) + rng.uniform(-1, 1))
    audio = np.concatenate(parts)
    audio = signal.lfilter([1, -1], [1, 1 / (coupling * samples) - 1], audio)
    return audio + hiss * rng.standard_normal(len(audio)), sent, starts


def compare(soft, sent, levels=2):
    """At the best delay, with no change of sign: how many of the sent symbols came, and how many wrong."""
    at = signal.correlate(sent, soft.real).argmax() - len(soft) + 1 + np.arange(len(soft))
    inside, points = (at >= 0) & (at < len(sent)), levels_of(levels)
    decided = points[abs(soft.real[inside, None] - points).argmin(1)]
    return int(inside.sum()), int((abs(decided - sent[at[inside]]) > 1e-6).sum())
