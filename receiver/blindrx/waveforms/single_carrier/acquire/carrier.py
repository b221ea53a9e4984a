"""Finds the carrier from a power of the symbols that removes their modulation."""

import numpy as np
from scipy import ndimage

from blindrx.arrays import Array, Samples
from blindrx.dsp.alphabet import Alphabet
from blindrx.dsp.lines import rotation, strongest


def smooth(values: Array, width: int) -> Array:
    """Two moving averages in turn."""
    once = ndimage.uniform_filter1d(values, width, mode="reflect")
    return np.asarray(ndimage.uniform_filter1d(once, width, mode="reflect"))


def _line(sequences: Array, fold: int, near: float) -> float:
    """The frequency of the rows' common line, divided by `fold`: of its aliases, the one nearest `near`."""
    frequency = strongest(sequences).frequency / fold
    return frequency - round((frequency - near) * fold) / fold


def bpsk_frequency(branches: Samples, near: float) -> float:
    """In cycles per symbol, before equalization: every product of two samples of BPSK holds the line."""
    lags = range(4 if len(branches) > 2 else 7)
    count = branches.shape[1] - len(lags)
    products = [branches[:, :count] * branches[:, lag : lag + count] for lag in lags]
    return _line(np.vstack(products), 2, near)


def find_carrier(z: Samples, alphabet: Alphabet, near: float) -> tuple[float, Samples]:
    """For roughly equalized symbols of unit power: the frequency, and the carrier at each symbol.

    The carrier is a steady rotation, unless the phase of PSK plainly wanders about one.
    """
    fold, stripped = alphabet.harmonic, alphabet.strip(z)
    frequency = _line(stripped[None], fold, near)
    stripped *= rotation(-fold * frequency, len(z))
    phase = np.angle(stripped.mean())
    if alphabet.is_psk:
        local = smooth(stripped, 12 * fold)
        if np.abs(local).mean() > 1.1 * abs(stripped.mean()) + 0.05 * np.abs(stripped).mean():
            phase = np.unwrap(np.angle(local))
    return frequency, (rotation(frequency, len(z)) * np.exp(1j * phase / fold)).astype(np.complex64)
