"""Level normalisation.

An AGC that follows the signal would modulate it with its own estimation noise. Instead one gain is
chosen at each acquisition and held, and the trackers follow slow changes by their decisions.
"""

import math

from blindrx.arrays import Samples
from blindrx.dsp.jit.kernel import entry
from blindrx.dsp.jit.scalar import squared
from blindrx.dsp.jit.types import C8_1D

_MOST_OCTAVES = 40


@entry
def _energy(samples: C8_1D) -> float:
    """In double precision, as a level may be too large or too small to square in single."""
    total = 0.0
    for n in range(len(samples)):
        total += squared(samples[n])
    return total


def mean_power(samples: Samples) -> float:
    return _energy(samples.ravel()) / max(samples.size, 1)


def normalising_gain(power: float) -> float:
    """The gain that brings `power` within 3 dB of 1. It is a power of two, so applying it rounds nothing."""
    return 2.0 ** max(min(round(-0.5 * math.log2(power)), _MOST_OCTAVES), -_MOST_OCTAVES)
