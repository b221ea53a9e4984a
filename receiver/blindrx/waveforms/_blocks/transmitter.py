"""Random symbols in blocks."""

import numpy as np
from scipy import signal

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.pulse import root_raised_cosine
from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms._blocks.pilot_settings import PilotSettings
from blindrx.waveforms._blocks.settings import BlockSettings

_ROLLOFF, _HALF_SPAN = 0.35, 12


class BlockTransmitter:
    """Sends one sample a symbol if `sample_rate` is `symbol_rate`, else two, on root-raised-cosine pulses."""

    def __init__(self, settings: BlockSettings, rng: np.random.Generator, format: BlockFormat) -> None:
        self.rate = settings.phases * settings.symbol_rate
        self._format, self._rng, self._phases = format, rng, settings.phases
        self._points = alphabet_of(settings.constellation).points
        self._gain = np.sqrt(format.period / format.layers) / np.linalg.norm(format.shaping)
        self._pulse = root_raised_cosine(np.arange(-2 * _HALF_SPAN, 2 * _HALF_SPAN + 1) / 2, _ROLLOFF)
        self._history = np.zeros((format.layers, 2 * _HALF_SPAN), complex)

    def send(self, least: int) -> tuple[Samples, Samples]:
        format = self._format
        symbols = self.draw(max(-(-least // (self._phases * format.period)), 1))
        samples = self._gain * format.encode(symbols)
        if self._phases == 2:
            count = samples.shape[1]
            stream = np.hstack([self._history, samples])
            self._history = stream[:, count:]
            samples = signal.upfirdn(self._pulse, stream, 2)[:, 4 * _HALF_SPAN :][:, : 2 * count]
        return samples.astype(np.complex64), symbols.reshape(format.layers, -1).astype(np.complex64)

    def draw(self, blocks: int) -> Samples:
        """The next (layers, blocks, M) symbols. A waveform with known symbols overrides this."""
        shape = (self._format.layers, blocks, self._format.size)
        return np.asarray(self._rng.choice(self._points, shape), np.complex64)


class PilotTransmitter(BlockTransmitter):
    """The first block is a pilot."""

    def __init__(self, settings: PilotSettings, rng: np.random.Generator, format: BlockFormat) -> None:
        super().__init__(settings, rng, format)
        self._pilot, self._sent = settings.checked_pilot(format.layers), 0

    def draw(self, blocks: int) -> Samples:
        symbols = super().draw(blocks)
        if pilot := self._pilot:
            symbols[:, -self._sent % pilot.interval :: pilot.interval] = pilot.block[:, None]
        self._sent += blocks
        return symbols
