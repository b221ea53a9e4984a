"""Random symbols in blocks."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import signal

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.settings import BlockSettings

S = TypeVar("S", bound=BlockSettings)
_ROLLOFF, _HALF_SPAN = 0.35, 12


class BlockTransmitter:
    """Sends one sample a symbol if `sample_rate` is `symbol_rate`, else two, on root-raised-cosine pulses."""

    def __init__(self, format_of: Callable[[S], BlockFormat], settings: S, rng: np.random.Generator) -> None:
        format = format_of(settings)
        self.rate = settings.phases * settings.symbol_rate
        self._format, self._rng, self._phases = format, rng, settings.phases
        self._points = alphabet_of(settings.constellation).points
        self._gain = np.sqrt(format.period / format.layers) / np.linalg.norm(format.shaping)
        self._pulse = root_raised_cosine(np.arange(-2 * _HALF_SPAN, 2 * _HALF_SPAN + 1) / 2, _ROLLOFF)
        self._history = np.zeros((format.layers, 2 * _HALF_SPAN), complex)
        self._pilot, self._sent = settings.checked_pilot(format.layers), 0

    def send(self, least: int) -> tuple[Samples, Samples]:
        format = self._format
        blocks = max(-(-least // (self._phases * format.period)), 1)
        symbols = self._rng.choice(self._points, (format.layers, blocks, format.size)).astype(np.complex64)
        if pilot := self._pilot:  # the first block is one
            symbols[:, -self._sent % pilot.interval :: pilot.interval] = pilot.block[:, None]
        self._sent += blocks
        samples = self._gain * format.encode(symbols)
        if self._phases == 2:
            count = samples.shape[1]
            stream = np.hstack([self._history, samples])
            self._history = stream[:, count:]
            samples = signal.upfirdn(self._pulse, stream, 2)[:, 4 * _HALF_SPAN :][:, : 2 * count]
        return samples.astype(np.complex64), symbols.reshape(format.layers, -1)
