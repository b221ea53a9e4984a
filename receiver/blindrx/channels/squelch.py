"""Tells, for next to nothing, that a channel holds only noise, so that its receiver need not search.

Noise is flat in frequency and steady in time. Over a tile, a signal of Es/N0 = s raises its part of the
spectrum by 1 + s, and a burst raises the power of the hops that it fills. Both thresholds lie below what any
receiver can acquire, and a false alarm only costs a short search.
"""

import numpy as np
from scipy import fft

from blindrx.arrays import Samples

TILE = 8192
FLAT = 0.34
"""The least that a channel passes on each side of its centre, as a share of its rate."""

_BINS, _HOP = 32, 256
_UNEVEN = 1.3  # the mean of three bins scatters by 3.6%, and a signal at −4 dB raises it by 40%
_UNSTEADY = 1.5  # a hop's power scatters by 7%


def is_quiet(tile: Samples, centre: float) -> bool:
    """`tile` is (antennas, TILE), and `centre` is in cycles a sample."""
    bins = fft.fft(tile.reshape(len(tile), -1, _HOP // _BINS, _BINS))
    power = bins.real**2 + bins.imag**2
    hops, spectrum = power.sum(axis=(0, 2, 3)), power.sum(axis=(0, 1, 2))
    reach = int(FLAT * _BINS)
    passed = spectrum.take(np.arange(-reach, reach + 1) + round(centre * _BINS), mode="wrap")
    smooth = passed[:-2] + passed[1:-1] + passed[2:]
    return bool(
        smooth.max() <= _UNEVEN * smooth.min() and hops.max() <= _UNSTEADY * np.sort(hops)[len(hops) // 3]
    )
