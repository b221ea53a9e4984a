"""What the joint tracker's kernels keep from one batch of symbols to the next."""

from typing import NamedTuple

import numpy as np

from blindrx.arrays import aligned
from blindrx.dsp import fft
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit.kernel import either
from blindrx.dsp.jit.types import C8_1D, C8_3D, F4_1D, F4_2D, Record
from blindrx.waveforms.cp_ofdm.layout import Layout


class Loops(Record):
    batches: int
    passes: int
    """That the last batch took."""
    span: int
    """Symbols in a batch: 16, or fewer in a fast channel."""
    moved: float
    """The recent power of the channel's corrections, over the noise."""
    row: int
    """The place in the pattern of the batch's first symbol."""
    gain: float
    """Undoes the steps of a radio's gain control."""
    signed_pilots: bool
    usual: float
    """The error power with the predicted channel, over the noise."""
    jitter: float
    """The variance of the symbols' phases about their trend."""
    astray: float
    """A CUSUM of the pilots' evidence that the phase has slipped."""
    is_unchecked: bool
    """Whether no pilots have yet vouched for the rotation, though some will come."""
    follows_good: bool
    since_training: int
    training_interval: int
    """In symbols; both are 0 until they are known."""


# Rows of `Carriers.figures`
NOISE, EXCESS, SEEN_EXCESS, EFFICIENCY, RADIAL, WORTH = range(6)
"""The error power of an equalized symbol; its ratio to what white noise would give, as believed and as
measured; what a decision says of the channel's phase, and of its size, compared with a known symbol; and the
first for all the carrier's cells."""

# Rows of `Batch.values`
DEROTATION, PILOTS = range(2)
"""What undoes each symbol's common phase and gain; and its pilots' mean."""
# Rows of `Batch.figures`
TIME, PILOT_SNR, IS_TRAINING, IS_RESCUED, IS_PART_FILLED, LEARN, LOUDER = range(7)
"""LEARN is a symbol's weight in learning, and LOUDER the factor on its stated noise."""
# Rows of a look at a batch, with the derotation in the first two
STEP, INFORMATION, GAIN, LEVEL, RATIO, CELLS, DATA_CELLS, OVER_NOISE, OVER_PHASE, UNSLIPPED, IS_SPOILED = (
    range(2, 13)
)
"""The phase that is left, and its precision; the gain by decisions, and by power; the error over the noise;
how many cells were watched; and the evidence of the data, and of the pilots against a slip."""


class Carriers(NamedTuple):
    channel: C8_3D
    """(antennas, 2, K + padding): the response in the middle of the batch, and its change per symbol."""
    gradient: C8_3D
    """Of the same shape: σ² times the gradient of the batch's log-likelihood."""
    agreement: C8_1D
    """(K,): the recent Σ z·conj(pilot) over the noise, which is real and positive if all is well."""
    images: C8_1D
    """(antennas,): the w of `mirror`."""
    noise: F4_1D
    """(antennas,)."""
    figures: F4_2D


class Batch(NamedTuple):
    """Rows (see `jit.lanes`), with one OFDM symbol in each lane."""

    spectra: F4_2D
    equalized: F4_2D
    values: F4_2D
    figures: F4_2D
    """Like the next two, real numbers."""
    look: F4_2D
    trial: F4_2D
    shown: C8_1D
    """Working space for the output."""


def batch(layout: Layout) -> Batch:
    figures, look, trial = (aligned(IS_SPOILED + 1, fft.LANES, dtype=np.float32) for _ in range(3))
    count, shown = len(layout.used), np.zeros(fft.LANES * len(layout.data) * (layout.rows > 1), np.complex64)
    spectra = lanes.batch(layout.antennas * count)
    return Batch(spectra, lanes.batch(count), lanes.batch(2), figures, look, trial, shown)


def carriers(layout: Layout) -> Carriers:
    width = (len(layout.used) // fft.LANES + 2) * fft.LANES
    channel, gradient = np.zeros((2, layout.antennas, 2, width), np.complex64)
    agreement, images = (np.zeros(n, np.complex64) for n in (len(layout.used), layout.antennas))
    return Carriers(
        channel,
        gradient,
        agreement,
        images,
        np.ones(layout.antennas, np.float32),
        np.ones((6, width), np.float32),
    )


@either
def set_span(loops: Loops, batch: Batch, span: int) -> None:
    loops.span = span
    for lane in range(fft.LANES):
        batch.figures[TIME, lane] = lane - (span - 1) / 2
