"""Random symbols as Gaussian FSK."""

import math

import numpy as np
from scipy import signal, special

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms.fsk.settings import Settings

_BT, _HALF_SPAN = 0.5, 2
_USUAL_DEVIATIONS = {2: 0.25, 4: 0.405}  # symbol rates: GMSK, and DMR's index of 0.27


class Transmitter:
    """Sends at least eight samples a symbol. It is the radio that makes audio of them."""

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        given = settings.deviation
        deviation = given / settings.symbol_rate if given else _USUAL_DEVIATIONS[settings.levels]
        self._samples = samples = 8 * math.ceil(deviation / 2)
        self.rate = samples * settings.symbol_rate
        self._points, self._rng = alphabet_of(settings.constellation).points.real, rng
        t = (np.arange(2 * _HALF_SPAN * samples) + 0.5) / samples - _HALF_SPAN
        sharpness = math.pi * _BT * math.sqrt(2 / math.log(2))
        pulse = special.erf(sharpness * (t + 0.5)) - special.erf(sharpness * (t - 0.5))
        self._pulse = pulse / pulse.sum() * deviation / self._points.max()  # cycles a sample
        self._history, self._phase = np.zeros(2 * _HALF_SPAN), 0.0

    def send(self, least: int) -> tuple[Samples, Samples]:
        symbols = self._rng.choice(self._points, max(-(-least // self._samples), 1))
        stream = np.concatenate([self._history, symbols])
        self._history = stream[len(symbols) :]
        steps = signal.upfirdn(self._pulse, stream, self._samples)[len(self._pulse) :]
        phases = self._phase + np.cumsum(steps[: self._samples * len(symbols)])
        self._phase = phases[-1] % 1
        return np.exp(2j * np.pi * phases)[None].astype(np.complex64), symbols[None].astype(np.complex64)
