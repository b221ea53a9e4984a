"""What the supervisor needs of a block waveform, less the blind estimate that starts it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

from blindrx.arrays import Samples
from blindrx.dsp.alphabet import alphabet_of
from blindrx.waveforms._blocks.acquire.capture import BANDWIDTH, Capture
from blindrx.waveforms._blocks.acquire.presence import shows_blocks
from blindrx.waveforms._blocks.acquire.refine import Fit
from blindrx.waveforms._blocks.layout import BlockFormat, BlockLink
from blindrx.waveforms._blocks.pilot import LEAST_REPEATS
from blindrx.waveforms._blocks.pilot_settings import PilotSettings
from blindrx.waveforms._blocks.settings import BlockSettings
from blindrx.waveforms._blocks.track.loop import PATIENCE
from blindrx.waveforms._blocks.track.tracker import BlockSolution, tile_blocks
from blindrx.waveforms.contract import Geometry

_FIRST_BLOCKS, _FIRST_SYMBOLS = 32, 768  # the first window holds at least as many of each


class BlockDemodulator(ABC):
    """`order` bounds the channel's, in symbols."""

    def __init__(self, settings: BlockSettings, format: BlockFormat, order: int) -> None:
        self.constellation: str = settings.constellation
        self.link = BlockLink(format, alphabet_of(settings.constellation), order)
        self.phases, self._symbol_rate = settings.phases, settings.symbol_rate
        tile, block = tile_blocks(self.link), format.period * self.phases
        shortest = 2 * tile + math.ceil(self.link.taps / format.period) + 1
        first = max(3 * shortest // 2, _FIRST_BLOCKS, _FIRST_SYMBOLS // format.size)
        self.geometry = Geometry(
            rate=self.phases * settings.symbol_rate,
            bandwidth=settings.symbol_rate * (BANDWIDTH if self.phases == 2 else 0.499),
            shortest=shortest * block,
            first=first * block,
            longest=16 * first * block,
            tile=tile * block,
            patience=PATIENCE,
        )

    def detect(self, window: Samples) -> bool:
        return shows_blocks(window, self.link, self.phases)

    def acquire(self, window: Samples, start: int) -> BlockSolution | None:
        fit = self.fit(Capture.of(window, self.phases, self.link.format.period))
        return None if fit is None else BlockSolution(fit, start, self._symbol_rate)

    @abstractmethod
    def fit(self, capture: Capture) -> Fit | None:
        """Finds the blocks, and ends with `from_channel`, `from_symbols` or `from_method`."""


class PilotedDemodulator(BlockDemodulator):
    """With a pilot, it locks only once it has found it, so each layer has its true place and rotation."""

    def __init__(
        self, settings: PilotSettings, format: BlockFormat, order: int, least_blocks: int = 0
    ) -> None:
        """`least_blocks` is the shortest window from which the blind estimate is likely to succeed."""
        super().__init__(settings, format, order)
        self.pilot = settings.checked_pilot(format.layers)
        if self.pilot:
            least_blocks = max(
                least_blocks, LEAST_REPEATS * self.pilot.interval + self.link.taps // format.period + 8
            )
        first = max(self.geometry.first, least_blocks * format.period * self.phases)
        self.geometry = replace(self.geometry, first=first, longest=max(self.geometry.longest, 4 * first))

    def fit(self, capture: Capture) -> Fit | None:
        fit = next(filter(None, self.attempts(capture)), None)
        if not (fit and self.pilot):
            return fit
        matrix = self.pilot.anchor(fit.symbols, self.link.alphabet.symmetry)
        return None if matrix is None else fit.remixed(matrix)

    @abstractmethod
    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        """The outcomes of ever less likely starting points. It is read up to the first fit."""
