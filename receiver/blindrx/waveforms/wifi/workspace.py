"""The arrays in which kernels work on one frame. They are sized for the longest frame there is.

A *row* is a value for each carrier, in seven vectors: 48 data carriers in ascending frequency, the four
pilots, and four columns of padding that carry no weight. A real value fills both halves of its column.
Blocks 0 and 1 are the long training symbols, block 2 is SIGNAL, and data follow. Segment 0 is the
training, and each later segment has 16 blocks.
"""

from typing import Annotated, NamedTuple

import numpy as np

from blindrx.arrays import Array, Samples, aligned
from blindrx.codes import viterbi, wlan
from blindrx.dsp import fft
from blindrx.dsp.jit import lanes
from blindrx.dsp.jit.kernel import inline
from blindrx.dsp.jit.types import C8_1D, C8_3D, F4_1D, F4_2D, I8_1D, U1_1D, Of, Record
from blindrx.waveforms.wifi import layout

CARRIERS = np.array([*wlan.DATA_CARRIERS, *wlan.PILOTS])
USED, WIDTH = len(CARRIERS), 56
SIGNAL_BLOCK, FIRST_DATA, SEGMENT = 2, 3, fft.LANES
_MOST_BLOCKS = FIRST_DATA + layout.RATES[0].blocks(layout.LONGEST_PACKET)
_MOST_BITS = 8 * layout.LONGEST_PACKET + 2 * layout.RATES[-1].block_bits

SYMBOLS, REFERENCE, WEIGHT, SPECTRUM = range(4)
"""The planes of the grid: equalized symbols, what was probably sent, 1/(their noise), and then each
antenna's FFT output."""

RESPONSE, PRECISION, COMBINER, KEPT, SCRATCH = range(5)
"""The rows of each antenna's channel: H, 1/(noise), its share of the equalizer, H of the last good frame."""

CROSS, RECEIVED, SENT = range(3)
"""The rows of the sums over a segment: Σ Y·conj(X), Σ|Y|² and Σ|X|²."""


class State(Record):
    search: int
    """The column from which to look for a preamble."""
    start: int
    """The column of the first training symbol's FFT window."""
    frequency: float
    """Cycles per sample."""
    power: float
    rate: int
    """An index into RATES."""
    length: int
    blocks: int
    """With the training and SIGNAL."""
    snr: float
    """Of the mean carrier, with the antennas combined."""
    centre: float
    """The frequency about which a change of delay turns the phase."""
    drift: float
    """Samples of delay per sample."""
    drift_weight: float
    """1/(its variance)."""
    error: float
    """Mean power, on the data symbols."""


class Trace(Record):
    """For each block: cycles, samples, received power, and its error over the expected noise."""

    phase: float
    delay: float
    power: float
    misfit: float


class Transform(NamedTuple):
    plan: fft.Plan
    source: F4_2D
    bins: F4_2D
    taper: C8_1D
    starts: I8_1D
    chosen: I8_1D


class Equalizer(NamedTuple):
    grid: C8_3D
    """(planes, blocks, row)."""
    channel: C8_3D
    """(antennas, kind, row)."""
    sums: C8_3D
    """(segments, 3·antennas, row)."""
    trace: Annotated[Array, Of(Trace.fields)]


class Decoder(NamedTuple):
    levels: F4_1D
    """For one block: the first, second and third bit of each I and Q, and a spare place."""
    soft: F4_1D
    decisions: viterbi.Decisions
    scrambled: U1_1D
    packet: U1_1D


def as_row(values: Array) -> Samples:
    """Pads the last axis, which has a value for each used carrier."""
    row = np.zeros((*values.shape[:-1], WIDTH), np.complex64)
    row[..., :USED] = values
    return row


def allocate(antennas: int) -> tuple[Transform, Equalizer, Decoder]:
    def rows(*shape: int) -> Samples:
        return aligned(*shape, WIDTH)

    size, spans = wlan.FFT_SIZE, _MOST_BITS // viterbi.SPAN + 1
    chosen = np.resize(CARRIERS % size, WIDTH).astype(np.int64)
    taper, starts = np.zeros(size, np.complex64), np.zeros(fft.LANES, np.int64)
    grid, sums = rows(SPECTRUM + antennas, _MOST_BLOCKS), rows(_MOST_BLOCKS // SEGMENT + 2, 3 * antennas)
    scrambled, packet = np.zeros((2, 2 * spans), np.uint8)
    levels = aligned(6 * layout.DATA + 1, dtype=np.float32)
    soft = aligned(2 * viterbi.SPAN * spans, dtype=np.float32)
    return (
        Transform(fft.plan(size), lanes.batch(size), lanes.batch(size), taper, starts, chosen),
        Equalizer(grid, rows(antennas, SCRATCH + 1), sums, np.zeros(_MOST_BLOCKS, Trace.fields)),
        Decoder(levels, soft, viterbi.scratch(_MOST_BITS), scrambled, packet),
    )


@inline
def segment_blocks(segment: int, blocks: int) -> tuple[int, int]:
    """A segment's first block, and one past its last, in a frame of `blocks`."""
    end = SIGNAL_BLOCK + SEGMENT * segment
    return max(end - SEGMENT, 0), min(end, blocks)


@inline
def segment_count(blocks: int) -> int:
    return 1 + (blocks - SIGNAL_BLOCK + SEGMENT - 1) // SEGMENT


@inline
def block_time(block: int) -> int:
    """Samples from the first FFT window to this block's. The training symbols have no prefix between."""
    return max(layout.BLOCK * block - wlan.PREFIX, 0)
