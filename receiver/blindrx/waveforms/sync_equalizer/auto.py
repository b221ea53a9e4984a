"""The synchronizer-equalizer receiver: Theorem 1 at the best phase, then least squares on decisions."""

from collections.abc import Iterator

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import Fit, from_symbols
from blindrx.waveforms._blocks.auto import PilotedDemodulator
from blindrx.waveforms.sync_equalizer.acquire import acquisition
from blindrx.waveforms.sync_equalizer.acquire.guard_check import guard_holds
from blindrx.waveforms.sync_equalizer.layout import format_of
from blindrx.waveforms.sync_equalizer.settings import Settings


class Automatic(PilotedDemodulator):
    def __init__(self, settings: Settings) -> None:
        super().__init__(
            settings, format_of(settings), settings.channel_order, acquisition.least_blocks(settings)
        )
        self._length, self._spread = settings.length, settings.spread

    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        format = self.link.format
        start = acquisition.windows_of(capture, format, self._length)
        for windows, equalizer in acquisition.searched(start, self._spread):
            taps, delay = acquisition.response(windows, equalizer, self._spread)
            offset = acquisition.block_offset(format, equalizer.phase, delay)
            block = acquisition.as_block_equalizer(equalizer, equalizer.phase - offset, format, taps)
            symbols, first = block.apply(capture.branches, offset, format.period)
            fit = from_symbols(capture, self.link, first, symbols)
            yield fit if fit and guard_holds(fit) else None
