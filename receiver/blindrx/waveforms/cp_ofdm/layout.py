"""The settings as arrays.

Throughout this folder M is the FFT size, L the prefix, P = M + L the period and K the number of used
carriers, data and pilots together, in ascending order. FFTs are unitary. A *delay* is measured from the
start of the FFT window to the start of a path's symbol body, so delays from 0 to L cause no interference.
"""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import fft, resample
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit.types import C8_1D, C8_2D, F4_2D, I8_1D
from blindrx.waveforms.cp_ofdm.settings import Settings


class Grid(NamedTuple):
    """What kernels know of the waveform."""

    plan: fft.Plan
    """Its `order` is empty where M is not a power of two."""
    period: int
    slicer: Slicer
    used: I8_1D
    """(K,) signed indices."""
    data: I8_1D
    """Which of the used carriers hold data."""
    pilots: C8_1D
    """(K,), zero on data carriers."""
    training: C8_2D
    """(training symbols, K)."""
    interpolator: F4_2D


def _plan(size: int) -> fft.Plan:
    if size & (size - 1) == 0:
        return fft.plan(size)
    return fft.Plan(np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64), np.zeros(0, np.int64))


class Layout:
    def __init__(self, settings: Settings) -> None:
        self.fft_size, self.prefix = settings.fft_size, settings.prefix
        self.period = self.fft_size + self.prefix
        self.rate, self.antennas = settings.rate, settings.antennas
        self.alphabet = alphabet_of(settings.constellation)
        used = settings.used_carriers
        self.used = np.array(used, np.int64)
        self.pilots = np.array([settings.pilots.get(k, 0) for k in used], complex)
        self.piloted, self.data = np.flatnonzero(self.pilots), np.flatnonzero(self.pilots == 0)
        self.polarity = np.array(settings.pilot_polarity, float)
        rows = [[symbol.get(k, 0) for k in used] for symbol in settings.training_symbols]
        self.training = np.array(rows, complex).reshape(len(rows), len(used))
        self.outermost = int(abs(self.used).max())
        edge = float(np.clip((self.outermost + 1.5) / self.fft_size, 0.375, 0.47))
        self.interpolator = resample.design(edge, 1 - edge, 256, 60.0)
        known = self.pilots.astype(np.complex64), self.training.astype(np.complex64)
        plan, slicer = _plan(self.fft_size), self.alphabet.slicer
        self.grid = Grid(plan, self.period, slicer, self.used, self.data, *known, self.interpolator)

    def delayed(self, samples: float | Array) -> Array:
        """(..., K): the response of a path at that delay."""
        return np.exp(-2j * np.pi / self.fft_size * np.multiply.outer(samples, self.used))
