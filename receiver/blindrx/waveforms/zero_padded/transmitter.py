"""Random symbols in zero-padded blocks."""

from functools import partial

from blindrx.waveforms._blocks.transmitter import BlockTransmitter
from blindrx.waveforms.zero_padded.layout import format_of

Transmitter = partial(BlockTransmitter, format_of)
