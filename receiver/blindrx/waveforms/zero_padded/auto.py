"""The zero-padded receiver: blind block timing and channel, then the shared block tracker."""

from collections.abc import Iterator

import numpy as np

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.fit import Fit
from blindrx.waveforms._blocks.acquire.refine import from_symbols
from blindrx.waveforms._blocks.auto import BlockDemodulator
from blindrx.waveforms._blocks.equalizer import design
from blindrx.waveforms.zero_padded.paper.likelihood import likely_offsets

_MOST_ROWS = 160  # of the covariance: further antennas join in once there are decisions
_ATTEMPTS = 2


class Automatic(BlockDemodulator):
    def attempts(self, capture: Capture) -> Iterator[Fit | None]:
        format = self.link.format
        strongest = np.argsort(-np.linalg.norm(capture.matched, axis=1))
        samples = capture.matched[strongest[: max(_MOST_ROWS // format.period, 1)]]
        for _, offset, taps, noise in likely_offsets(samples, format.precoder, format.guard)[:_ATTEMPTS]:
            symbols, first = design(format, taps[:, None], noise).apply(samples, offset, format.period)
            yield from_symbols(capture, self.link, first, symbols)
