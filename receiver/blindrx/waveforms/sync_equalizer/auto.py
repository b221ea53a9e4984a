"""The synchronizer-equalizer receiver: Theorem 1 at the best phase, then least squares on decisions."""

from collections.abc import Iterator

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import Start
from blindrx.waveforms._blocks.auto import BlockDemodulator
from blindrx.waveforms._blocks.layout import BlockLink
from blindrx.waveforms.sync_equalizer import acquire
from blindrx.waveforms.sync_equalizer.layout import format_of
from blindrx.waveforms.sync_equalizer.settings import Settings


class Automatic(BlockDemodulator[Settings]):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, format_of, settings.channel_order, acquire.least_blocks(settings))

    def starts(self, capture: Capture, link: BlockLink) -> Iterator[Start]:
        format, spread = link.format, self.settings.spread
        start = acquire.windows_of(capture, format, self.settings.length)
        for windows, equalizer in acquire.searched(start, spread):
            taps, delay = acquire.response(windows, equalizer, spread)
            offset = acquire.block_offset(format, equalizer.phase, delay)
            block = acquire.as_block_equalizer(equalizer, equalizer.phase - offset, format, taps)
            symbols, first = block.apply(capture.branches, offset, format.period)
            yield Start(first, symbols)
