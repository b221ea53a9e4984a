"""Builds the receiver for `method`."""

from blindrx.waveforms._blocks.layout import BlockFormat, precoder_matrix
from blindrx.waveforms._continuous.engine import ContinuousEngine
from blindrx.waveforms.contract import Locate
from blindrx.waveforms.zero_padded.auto import Automatic
from blindrx.waveforms.zero_padded.settings import Settings


def build(settings: Settings, locate: Locate) -> ContinuousEngine:
    format = BlockFormat(precoder_matrix(settings.precoder, settings.block_symbols), settings.guard)
    if settings.method == "auto":
        return ContinuousEngine(
            Automatic(settings, format, max(settings.order, settings.guard)), settings.antennas, locate
        )
    from blindrx.waveforms.zero_padded.methods import Published  # has kernels that `auto` does not need

    return ContinuousEngine(Published(settings, format), settings.antennas, locate)
