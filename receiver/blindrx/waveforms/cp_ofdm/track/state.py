"""What the joint tracker's kernels keep from one batch of symbols to the next."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import aligned
from blindrx.dsp import fft
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit.types import C8_3D, F4_1D, F4_2D, Record
from blindrx.waveforms.cp_ofdm.layout import Layout


class Loops(Record):
    batches: int
    passes: int
    """That the last batch took."""
    signed_pilots: bool
    usual: float
    """The misfit of good symbols."""
    cusum: float
    """Of the misfit in excess of the limit."""
    pilot_snr: float
    weight: float
    """The sum of the data carriers' weights."""


# Rows of `Carriers.figures`
NOISE, EXCESS, WEIGHT, WORTH = range(4)
"""The error power of an equalized symbol; its ratio to what white noise would give; how far the carrier
counts in judging a symbol; and what its decisions say of the channel, compared with known symbols."""

# Rows of `Batch.values`
DEROTATION, PILOTS, TRIAL = range(3)
"""What undoes each symbol's common phase; its pilots' mean; and another on trial."""
# Rows of `Batch.figures`
TIME, MISFIT, TRIAL_MISFIT, IS_TRAINING, LEARN = range(5)


class Carriers(NamedTuple):
    channel: C8_3D
    """(antennas, 2, K + padding): the response in the middle of the batch, and its change per symbol."""
    gradient: C8_3D
    """Of the same shape: σ² times the gradient of the batch's log-likelihood."""
    noise: F4_1D
    """(antennas,)."""
    figures: F4_2D


class Batch(NamedTuple):
    """Rows (see `jit.lanes`), with one OFDM symbol in each lane."""

    spectra: F4_2D
    equalized: F4_2D
    values: F4_2D
    figures: F4_2D
    """(5, 16) real numbers."""


def batch(layout: Layout) -> Batch:
    figures, count = aligned(5, fft.LANES, dtype=np.float32), len(layout.used)
    figures[TIME] = np.arange(fft.LANES) - (fft.LANES - 1) / 2
    return Batch(lanes.batch(layout.antennas * count), lanes.batch(count), lanes.batch(3), figures)


def carriers(layout: Layout) -> Carriers:
    width = (len(layout.used) // fft.LANES + 2) * fft.LANES
    channel, gradient = np.zeros((2, layout.antennas, 2, width), np.complex64)
    return Carriers(channel, gradient, np.ones(layout.antennas, np.float32), np.ones((4, width), np.float32))
