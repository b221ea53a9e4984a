"""The block format that the settings describe."""

import numpy as np

from blindrx.waveforms._blocks.layout import BlockFormat
from blindrx.waveforms.mimo_zp.precoding import optimal_powers
from blindrx.waveforms.mimo_zp.settings import Settings


def format_of(settings: Settings) -> BlockFormat:
    powers = np.resize(optimal_powers(settings.guard, settings.tau), settings.block_symbols)
    return BlockFormat(np.diag(np.sqrt(powers)).astype(complex), settings.guard, layers=settings.layers)
