"""The zero-padded receiver: blind block timing and channel, then the shared block tracker."""

from collections.abc import Iterator

import numpy as np

from blindrx.waveforms._blocks.acquire.capture import Capture
from blindrx.waveforms._blocks.acquire.refine import Start, from_channel
from blindrx.waveforms._blocks.auto import BlockDemodulator
from blindrx.waveforms._blocks.layout import BlockLink
from blindrx.waveforms.zero_padded.layout import format_of
from blindrx.waveforms.zero_padded.paper.likelihood import likely_offsets
from blindrx.waveforms.zero_padded.settings import Settings

_MOST_ROWS = 160  # of the covariance: further antennas join in once there are decisions
_ATTEMPTS = 2


class Automatic(BlockDemodulator[Settings]):
    def __init__(self, settings: Settings) -> None:
        order = max(settings.order, settings.guard) if settings.method == "auto" else settings.order
        super().__init__(settings, format_of, order)

    def starts(self, capture: Capture, link: BlockLink) -> Iterator[Start]:
        format = link.format
        strongest = np.argsort(-np.linalg.norm(capture.matched, axis=1))
        samples = capture.matched[strongest[: max(_MOST_ROWS // format.period, 1)]]
        for _, offset, taps, noise in likely_offsets(samples, format.precoder, format.guard)[:_ATTEMPTS]:
            yield from_channel(samples, format, offset, taps[:, None], noise)
