"""Level normalisation.

An AGC that follows the signal would modulate it with its own estimation noise. Instead one gain is
chosen at each acquisition and held, and the trackers follow slow changes by their decisions.
"""

import math

import numpy as np

from blindrx.arrays import Samples

_MOST_OCTAVES = 40


def mean_power(samples: Samples) -> float:
    wide = samples.astype(np.complex128).ravel()
    return float(np.vdot(wide, wide).real) / max(wide.size, 1)


def normalising_gain(power: float) -> float:
    """The gain that brings `power` within 3 dB of 1. It is a power of two, so applying it rounds nothing."""
    return 2.0 ** max(min(round(-0.5 * math.log2(power)), _MOST_OCTAVES), -_MOST_OCTAVES)
