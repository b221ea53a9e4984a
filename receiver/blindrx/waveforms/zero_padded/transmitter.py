"""Random symbols in zero-padded blocks."""

import numpy as np

from blindrx.waveforms._blocks.layout import BlockFormat, precoder_matrix
from blindrx.waveforms._blocks.transmitter import BlockTransmitter
from blindrx.waveforms.zero_padded.settings import Settings


class Transmitter(BlockTransmitter):
    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        precoder = precoder_matrix(settings.precoder, settings.block_symbols)
        super().__init__(settings, rng, BlockFormat(precoder, settings.guard))
