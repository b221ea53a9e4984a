"""Random symbols on root-raised-cosine pulses."""

import numpy as np
from scipy import signal

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms.single_carrier.settings import Settings

_ROLLOFF, _HALF_SPAN = 0.3, 16


class Transmitter:
    """Sends two samples a symbol."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.rate = 2 * settings.symbol_rate
        self._points, self._rng = alphabet_of(settings.constellation).points, rng
        self._pulse = root_raised_cosine(np.arange(-2 * _HALF_SPAN, 2 * _HALF_SPAN + 1) / 2, _ROLLOFF)
        self._history = np.zeros(2 * _HALF_SPAN, complex)

    def send(self, least: int) -> tuple[Samples, Samples]:
        symbols = self._rng.choice(self._points, max(-(-least // 2), 1))
        stream = np.concatenate([self._history, symbols])
        self._history = stream[len(symbols) :]
        samples = signal.upfirdn(self._pulse, stream, 2)[4 * _HALF_SPAN :][: 2 * len(symbols)]
        return samples[None].astype(np.complex64), symbols[None].astype(np.complex64)
