"""The block format that the settings describe."""

from blindrx.waveforms._blocks.layout import BlockFormat, precoder_matrix
from blindrx.waveforms.sync_equalizer.settings import Settings


def format_of(settings: Settings) -> BlockFormat:
    precoder = precoder_matrix(settings.precoder, settings.block_symbols)
    return BlockFormat(precoder, settings.guard, cyclic=settings.guard_kind == "cyclic")
