"""What the tile kernels keep, and the arrays that they work in.

The outputs of a block lie side by side, each layer's padded to a multiple of 16 (of 8, in the weights).
"""

from typing import NamedTuple

from blindrx.dsp import lock
from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit.kernel import either
from blindrx.dsp.jit.types import C8_2D, F4_2D, F8_1D, I8_1D, U1_1D, Record
from blindrx.dsp.loops import Sampler
from blindrx.waveforms._blocks.track.bank import Bank

MASK, DESIGNED, EXCESS, NOISE, JUDGED, WEIGHT, RATIOS, STRAYS, NEXT_STRAYS = range(9)
"""Rows of `Work.outputs`, with a value for each output of a block.

MASK is 1, or 0 in the padding. The equalizer's DESIGNED error power, times the EXCESS that was measured
there, times `scale`, is the stated NOISE. Evidence is weighed in the JUDGED noise. WEIGHT is in proportion to
its inverse. RATIOS sums the errors over the noise in a tile. STRAYS is a CUSUM of the evidence that an output
holds no symbol, and NEXT_STRAYS includes this tile.
"""
PHASE_GROUP, LEVEL_GROUP = range(2)
"""Of `Work.gain_bank`, in radians and nepers."""


class State(Record):
    size: int
    period: int
    layers: int
    phases: int
    silence: int
    """The samples of a zero guard."""
    mixes: bool
    learns: bool
    """Whether the kernel follows the channel. If not, a paper's method supplies the weights."""
    full: int
    least: int
    blocks: int
    """In a full tile, in the shortest, and in the next."""
    last_blocks: int
    start: int
    span: int
    """The columns of a block that are gathered."""
    skip: int
    width: int
    """Those of them that the weights read."""
    delay: float
    """From the sampler's position, which is the next block's offset, to the arrival of its first symbol."""
    gain: float
    """Multiplies the input."""
    correction: complex
    """Multiplied the last tile's outputs."""
    noise: float
    """σ² on each branch, before the gain. It includes what the errors of the taps add."""
    designed_noise: float
    """σ² after the gain, as the weights assume it."""
    faintest: float
    """With more noise than this, a layer may slip unseen, and the tracker only coasts."""
    error: float
    """The mean of the stated noise."""
    count: int
    trusted: int
    """Symbols of each layer so far, and those before the first that may follow a slip."""

    low: int
    high: int
    """The taps that the weights allow for."""
    wanted_low: int
    wanted_high: int
    surplus: int
    """Lessons in a row that wanted fewer."""
    slide: int
    """By how many taps the response should be moved back to their middle."""
    replan: bool
    """Stops the kernel, for its owner to make a new `Filter`."""
    stale: bool
    """Whether the weights must be designed anew."""
    moves: bool
    energy: float
    """Of the taps, which is held."""
    centre: float
    """The mean lag of that energy."""
    interval: float
    elapsed: float
    """Full tiles from one lesson to the next, and from the middle of the last to the next block."""


class Tally(Record):
    """Of one pass over a tile. The evidence is of its sound blocks, and `drift` of the usable ones."""

    sound: int
    usable: int
    """Blocks that are not spoiled; and those whose decisions can still teach, as in a sudden fade."""
    first_spoiled: int
    lesson_from: int
    lesson_blocks: int
    """The most consecutive usable blocks."""
    over_noise: float
    over_phase: float
    drift: complex
    """The weighted mean of (z − ŝ)·conj(ŝ) − variance: the error of the gain, times its efficiency."""
    whole_drift: complex
    typical: float
    true_typical: float
    """The harmonic means of the judged noise and of the stated noise."""


class Filter(NamedTuple):
    """The arrays whose shapes depend on the length of the channel."""

    weights: C8_2D
    """A row for each sample of the window. With two phases, the outputs' derivatives follow the outputs."""
    tile: C8_2D
    pairs: C8_2D
    """The same, by antenna."""
    sources: C8_2D
    """From a layer's own symbols, and then its neighbours', to the samples that reach the window."""
    mixing: C8_2D
    gram: C8_2D
    upper: C8_2D
    inverse: C8_2D
    product: C8_2D
    residual: C8_2D


class Work(NamedTuple):
    s: State
    sampler: Sampler
    judge: lock.Judge
    tally: Tally
    slicer: Slicer
    gain_bank: Bank
    tap_bank: Bank
    table: F4_2D
    outputs: F4_2D
    z: C8_2D
    means: C8_2D
    errors: F4_2D
    counts: F4_2D
    """A row for each block. It counts as sound, and as usable, with a 1 in each column."""
    shaping: C8_2D
    """(M, P), padded."""
    sent: C8_2D
    taps: C8_2D
    """(L, branches·layers), as predicted for this tile."""
    designed: C8_2D
    measured: C8_2D
    measured_gain: C8_2D


class Sink(NamedTuple):
    """The arrays of a `Stretch`."""

    symbols: C8_2D
    noise: F4_2D
    verdicts: U1_1D
    bounds: I8_1D
    positions: F8_1D


@either
def padded(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


@either
def scale(s: State) -> float:
    """The noise now, over that for which the weights were designed."""
    return s.noise * s.gain * s.gain / s.designed_noise
