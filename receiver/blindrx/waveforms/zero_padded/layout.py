"""The block format that the settings describe."""

from blindrx.waveforms._blocks.layout import BlockFormat, precoder_matrix
from blindrx.waveforms.zero_padded.settings import Settings


def format_of(settings: Settings) -> BlockFormat:
    return BlockFormat(precoder_matrix(settings.precoder, settings.block_symbols), settings.guard)
