"""The MIMO receiver: a rough channel, separation of the layers, then least squares on soft decisions."""

from collections.abc import Iterator

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import Start, from_channel
from blindrx.waveforms._blocks.auto import BlockDemodulator
from blindrx.waveforms._blocks.layout import BlockLink
from blindrx.waveforms.mimo_zp.acquire.acquisition import rough_channels, without_carrier
from blindrx.waveforms.mimo_zp.layout import format_of
from blindrx.waveforms.mimo_zp.paper.ambiguity import independent_mixing
from blindrx.waveforms.mimo_zp.settings import Settings


class Automatic(BlockDemodulator[Settings]):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, format_of, settings.guard - 1)

    def starts(self, capture: Capture, link: BlockLink) -> Iterator[Start]:
        for offset, taps, noise in rough_channels(capture, link):
            yield from_channel(capture.branches, link.format, offset, taps, noise)

    def unmix(self, symbols: Array) -> Array:
        if not np.isfinite(symbols).all():
            raise np.linalg.LinAlgError("the rough channel cannot be inverted")
        mixing = independent_mixing(without_carrier(symbols, self.settings.guard).reshape(len(symbols), -1))
        return np.tensordot(np.linalg.inv(mixing), symbols, 1)

    def separate(self, symbols: Array) -> Array:
        return self.pilot.separate(symbols) if self.pilot else self.unmix(symbols)
