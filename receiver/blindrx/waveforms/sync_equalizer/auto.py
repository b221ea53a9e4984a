"""The synchronizer-equalizer receiver: Theorem 1 at the best phase, then least squares on decisions."""

from collections.abc import Iterator

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.refine import from_symbols
from blindrx.waveforms._blocks.auto import BlockDemodulator
from blindrx.waveforms.sync_equalizer import acquire
from blindrx.waveforms.sync_equalizer.layout import format_of
from blindrx.waveforms.sync_equalizer.settings import Settings


class Automatic(BlockDemodulator):
    def __init__(self, settings: Settings) -> None:
        least_blocks = acquire.least_blocks(settings)
        super().__init__(settings, format_of(settings), settings.channel_order, least_blocks)
        self._settings = settings

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        format, spread = self.link.format, self._settings.spread
        start = acquire.windows_of(capture, format, self._settings.length)
        for windows, equalizer in acquire.searched(start, spread):
            taps, delay = acquire.response(windows, equalizer, spread)
            offset = acquire.block_offset(format, equalizer.phase, delay)
            block = acquire.as_block_equalizer(equalizer, equalizer.phase - offset, format, taps)
            symbols, first = block.apply(capture.branches, offset, format.period)
            yield from_symbols(capture, self.link, first, symbols)
