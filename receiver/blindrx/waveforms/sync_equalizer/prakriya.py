"""Prakriya, "Equalization and Block-Synchronization for OFDM Signals", as functions on recorded samples.

    windows = Windows.of(samples, block_symbols=6, guard=2, length=8)
    equalizer = synchronizer_equalizer(windows, order=3)
    output = equalizer.apply(samples)

Samples are (branches, n), one a symbol. The output is the sent stream, up to a delay and a complex gain.
Its guards begin at `equalizer.phase` and every block period after that, and lead their blocks.
"""

from blindrx.waveforms.sync_equalizer.paper.phase_search import searched_equalizer
from blindrx.waveforms.sync_equalizer.paper.theorems import (
    Equalizer,
    paired_equalizers,
    quadratic_equalizer,
    semi_blind_equalizer,
    synchronizer_equalizer,
)
from blindrx.waveforms.sync_equalizer.paper.windows import Windows

__all__ = [
    "Equalizer",
    "Windows",
    "paired_equalizers",
    "quadratic_equalizer",
    "searched_equalizer",
    "semi_blind_equalizer",
    "synchronizer_equalizer",
]
