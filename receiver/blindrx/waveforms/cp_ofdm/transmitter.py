"""Random OFDM symbols with their pilots and, where the settings have training, in frames."""

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp import ofdm
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.cp_ofdm.settings import Settings

FRAME_SYMBOLS = 500
"""Data symbols after each training sequence, as in the simulations of Muquet et al."""


class Transmitter:
    """Sends at the signal's own rate, `fft_size` times the carrier spacing."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.rate = settings.rate
        self._settings, self._rng = settings, rng
        self._points = alphabet_of(settings.constellation).points
        self._data = np.sort(settings.carriers)
        self._pilots = ofdm.spectrum(settings.pilots, settings.fft_size)
        self._training = [ofdm.spectrum(row, settings.fft_size) for row in settings.training_symbols]
        self._polarity = np.array(settings.pilot_polarity or (1,))
        self._gain = np.sqrt(settings.fft_size / (len(self._data) + np.sum(abs(self._pilots) ** 2)))
        self._sent = 0

    def send(self, least: int) -> tuple[Samples, Samples]:
        count = max(-(-least // (self._settings.fft_size + self._settings.prefix)), 1)
        place = self._sent + np.arange(count)
        self._sent += count
        if self._training:
            place %= FRAME_SYMBOLS
        symbols = self._rng.choice(self._points, (count, len(self._data)))
        bins = np.outer(self._polarity[place % len(self._polarity)], self._pilots)
        bins[:, self._data] = symbols
        if self._training:
            starts = np.flatnonzero(place == 0)
            rows = np.tile(self._training, (len(starts), 1))
            bins = np.insert(bins, starts.repeat(len(self._training)), rows, axis=0)
        samples = self._gain * ofdm.modulate(bins, self._settings.prefix)
        return samples[None].astype(np.complex64), symbols.reshape(1, -1).astype(np.complex64)
