"""What the engine needs of a block waveform, less the blind estimate that starts it."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms._blocks.acquire.capture import BANDWIDTH, Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.presence import shows_blocks
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms._blocks.pilot import LEAST_REPEATS
from blindrx.waveforms._blocks.settings import BlockSettings
from blindrx.waveforms._blocks.track.tracker import BlockSolution, tile_blocks
from blindrx.waveforms.contract import Demodulator, Geometry

_FIRST_BLOCKS, _FIRST_SYMBOLS = 32, 768  # the first window holds at least as many of each


class BlockDemodulator(Demodulator):
    """With a pilot, it locks only once it has found it, so each layer has its true place and rotation."""

    def __init__(self, settings: BlockSettings, format: BlockFormat, order: int, least_blocks: int = 0):
        """`order` bounds the channel's, and `least_blocks` is what the blind estimate is likely to need."""
        self.alphabet = alphabet_of(settings.constellation)
        self.link = BlockLink(format, self.alphabet, order)
        self.phases, self._symbol_rate = settings.phases, settings.symbol_rate
        tile, block = tile_blocks(self.link), format.period * self.phases
        shortest = 2 * tile + math.ceil(self.link.taps / format.period) + 1
        usual = max(3 * shortest // 2, _FIRST_BLOCKS, _FIRST_SYMBOLS // format.size)
        first, self.pilot = max(usual, least_blocks), settings.checked_pilot(format.layers)
        if self.pilot:
            first = max(first, LEAST_REPEATS * self.pilot.interval + self.link.taps // format.period + 8)
        self.geometry = Geometry(
            rate=self.phases * settings.symbol_rate,
            bandwidth=settings.symbol_rate * (BANDWIDTH if self.phases == 2 else 0.499),
            shortest=shortest * block,
            first=first * block,
            longest=max(32 * usual, 4 * first) * block,
            tile=tile * block,
            cell=format.size,
        )

    def detect(self, window: Samples) -> bool:
        return shows_blocks(window, self.link, self.phases)

    def acquire(self, window: Samples, start: int, patient: bool) -> BlockSolution | None:
        # A channel that moves fast holds still only for a part of a long window.
        first, count = self.geometry.first, window.shape[1]
        parts = [(count * n // 4, first) for n in range(min(count // first, 4))] if count >= 2 * first else []
        for begin, length in [(0, count), *parts]:
            if fit := self._fitted(window[:, begin : begin + length], patient or length < count):
                return BlockSolution(fit, start + begin, self._symbol_rate)
        return None

    def _fitted(self, window: Samples, patient: bool) -> Fit | None:
        capture = Capture.of(window, self.phases, self.link.format.period)
        with suppress(np.linalg.LinAlgError):  # a degenerate window, such as one of a bare tone
            fit = next((fit for fit in self.attempts(capture) if fit and fit.verified(patient)), None)
            if not (fit and self.pilot):
                return fit
            matrix = self.pilot.anchor(fit.symbols, self.link.alphabet.symmetry)
            return None if matrix is None else fit.remixed(matrix)
        return None

    @abstractmethod
    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        """What ever less likely starts lead to, by `from_channel`, `from_symbols` or `from_method`."""
