"""The MIMO receiver: a rough channel, separation of the layers, then least squares on decisions."""

from collections.abc import Iterator

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.refine import from_channel
from blindrx.waveforms.mimo_zp.acquire.acquisition import LayeredDemodulator, rough_channels


class Automatic(LayeredDemodulator):
    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        for offset, taps, noise in rough_channels(capture, self.link):
            yield from_channel(capture, self.link, offset, taps, noise, self.separate)
