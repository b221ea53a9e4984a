"""The methods of Giannakis and Halford, "Blind Fractionally Spaced Equalization of Noisy FIR Channels".

    statistics = Statistics.estimate(samples, order=7, oversampling=2)
    symbols = equalize(samples, mmse(statistics, best_delay(statistics)), oversampling=2)

Samples and channels are (n,) or (antennas, n), at `oversampling` samples a symbol. Symbols are white and of
unit power. Orders and delays count symbols. Taps are (antennas, oversampling · (order + 1)).
"""

from blindrx.waveforms.single_carrier.paper.adaptive import CMA, CyclicLMS, CyclicRLS
from blindrx.waveforms.single_carrier.paper.direct import (
    best_delay,
    delay_errors,
    iir_zf_mmse,
    mmse,
    zero_forcing,
    zf_mmse,
)
from blindrx.waveforms.single_carrier.paper.notation import equalize
from blindrx.waveforms.single_carrier.paper.statistics import Statistics

__all__ = [
    "CMA",
    "CyclicLMS",
    "CyclicRLS",
    "Statistics",
    "best_delay",
    "delay_errors",
    "equalize",
    "iir_zf_mmse",
    "mmse",
    "zero_forcing",
    "zf_mmse",
]
