"""Random symbols on root-raised-cosine pulses, or for MSK and GMSK in the phase of a steady carrier."""

import numpy as np
from scipy import ndimage, signal

from blindrx.arrays import Array, Samples
from blindrx.constellations import TURNED, Turned
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms.single_carrier.settings import Settings

_ROLLOFF, _HALF_SPAN = 0.3, 16
_GAUSSIAN_BT = 0.5


class Transmitter:
    """Sends two samples a symbol."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self.rate, self._name = 2 * settings.symbol_rate, settings.constellation
        self._turn = TURNED.get(self._name, Turned("", "", 0.0)).turn
        self._points, self._rng = alphabet_of(self._name).points, rng
        self._pulse = root_raised_cosine(np.arange(-2 * _HALF_SPAN, 2 * _HALF_SPAN + 1) / 2, _ROLLOFF)
        self._history = rng.choice(self._points, 2 * _HALF_SPAN) * (self._name in ("msk", "gmsk"))
        self._sent = 0

    def send(self, least: int) -> tuple[Samples, Samples]:
        symbols = self._rng.choice(self._points, max(-(-least // 2), 1))
        stream = np.concatenate([self._history, symbols])
        samples = self._modulated(stream)[4 * _HALF_SPAN :][: 2 * len(symbols)]
        self._history, self._sent = stream[len(symbols) :], self._sent + len(symbols)
        return samples[None].astype(np.complex64), symbols[None].astype(np.complex64)

    def _modulated(self, stream: Array) -> Array:
        """Symbol k peaks at sample 2·(k + _HALF_SPAN)."""
        if self._name == "oqpsk":
            samples = signal.upfirdn(self._pulse, stream, 2)
            return np.asarray(samples.real + 1j * np.roll(samples.imag, 1))
        turned = stream * np.exp(2j * np.pi * self._turn * ((self._sent + np.arange(len(stream))) % 8))
        if self._name not in ("msk", "gmsk"):
            return np.asarray(signal.upfirdn(self._pulse, turned, 2))
        phase = np.interp(np.arange(8 * len(stream)) / 8, np.arange(len(stream)), np.unwrap(np.angle(turned)))
        if self._name == "gmsk":
            phase = ndimage.gaussian_filter1d(phase, 8 * np.sqrt(np.log(2)) / (2 * np.pi * _GAUSSIAN_BT))
        return np.pad(np.exp(1j * phase[::4]), (2 * _HALF_SPAN, 0))
