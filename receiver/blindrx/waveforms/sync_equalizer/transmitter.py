"""Random symbols in precoded blocks, with a zero or a cyclic guard."""

from functools import partial

from blindrx.waveforms._blocks.transmitter import BlockTransmitter
from blindrx.waveforms.sync_equalizer.layout import format_of

Transmitter = partial(BlockTransmitter, format_of)
