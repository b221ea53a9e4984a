"""Random symbols on each layer, in zero-padded blocks with the optimal periodic precoder."""

from functools import partial

from blindrx.waveforms._blocks.transmitter import BlockTransmitter
from blindrx.waveforms.mimo_zp.layout import format_of

Transmitter = partial(BlockTransmitter, format_of)
