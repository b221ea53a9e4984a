"""What a waveform provides.

Everything here counts in *working samples*: the front end's output, free of DC and bad samples,
centred, at exactly the rate that the waveform asked for, and numbered from 0 after each flush.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp.buffer import View
from blindrx.results import Output, Status

Locate = Callable[[float], int]
"""Turns a position in working samples into an input index."""


class Engine(Protocol):
    """Turns working samples into outputs. The result must not depend on where they are cut."""

    rate: float
    """Working samples per second; at most the input's rate."""
    bandwidth: float
    """The front end passes ± this many Hz unharmed; less than half of `rate`."""

    def process(self, samples: Samples) -> list[Output]:
        """Takes (antennas, n) samples, at any level. The array is only lent, and may be strided."""

    def finish(self, gap: bool) -> list[Output]:
        """Returns all that is still held. `gap` says that samples were lost, rather than flushed."""

    def status(self) -> Status:
        """The receiver adds the level, and the front end's warnings and counts."""

    def channel(self) -> Samples | None:
        """An engine that can renew this without symbols says so in `Status.channel_estimates`."""


@dataclass(frozen=True)
class Geometry:
    """The sizes by which the engine schedules a continuous waveform."""

    rate: float
    bandwidth: float
    shortest: int
    """The least window worth an attempt, at the end of a burst or at a flush."""
    first: int
    """The window of the first attempt. Later ones double."""
    longest: int
    """The largest window."""
    tile: int
    """About how many samples one verdict covers. At least two tiles fit in `shortest`."""
    patience: int
    """How many doubtful tiles in a row may be held back before the lock counts as lost."""
    margin: int = 0
    """For a demodulator that finds a burst's ends itself, as it must to see a preamble: changes are sought
    in hops this long, and windows reach this far beyond a segment. A multiple of 8, and at least 256."""


class Stretch(NamedTuple):
    """Consecutive tiles of a tracker's output, in arrays that the tracker will not touch again."""

    symbols: Samples
    """(layers, n)."""
    noise: Floats
    """(layers, n): the estimated error power of each symbol."""
    tile_symbols: int
    """Symbols of each layer in a tile. Only the last one before a flush or a LOST may have fewer."""
    verdicts: Array
    """GOOD, DOUBTFUL or LOST (see `dsp.lock`) for each tile. A tracker stops after LOST."""
    positions: Array
    """The sample at which each tile's first symbol arrived, and then that of the next tile."""
    early: int = 0
    """Symbols at the start of a run's first tile that precede the signal, and are not put out."""


class Estimates(NamedTuple):
    mer_db: float
    carrier_offset: float
    """Hz."""
    clock_offset_ppm: float
    warnings: tuple[str, ...] = ()


class Tracker(Protocol):
    """Equalizes one run, tile by tile, and learns only from tiles that it trusts."""

    @property
    def needs_from(self) -> int:
        """The oldest sample that it will read again."""

    def advance(self, view: View, final: bool) -> Stretch | None:
        """Does every whole tile that the view allows, or returns None if there is none.

        With `final`, it also does the symbols that remain, except those whose filter overhangs the end.
        """

    def estimates(self) -> Estimates: ...

    def channel(self) -> Samples:
        """(antennas, layers, taps)."""


Solution = Callable[[int], Tracker]
"""What acquisition learned from a window: given a sample, a fresh tracker that needs none before it.

That sample may lie inside the window or far before it: timing and carrier are extrapolated. The engine asks
about ten times to find where the signal begins, so it must be cheap.
"""


class Demodulator(Protocol):
    """A continuous waveform. Windows are (antennas, n), contiguous, and within 3 dB of unit power.

    Trackers get their samples at the same scale as the window that they came from.
    """

    @property
    def geometry(self) -> Geometry: ...

    @property
    def constellation(self) -> str: ...

    def detect(self, window: Samples) -> bool:
        """A cheap test that noise fails, and that every signal that could be acquired passes."""

    def acquire(self, window: Samples, start: int) -> Solution | None:
        """Learns from a window that begins at sample `start`; None unless the result is verified."""


class Transmitter(Protocol):
    """An endless source of random symbols, with unit mean power summed over its layers."""

    rate: float
    """Samples per second of what it sends."""

    def send(self, least: int) -> tuple[Samples, Samples]:
        """At least `least` further samples, (layers, n), and the symbols in them, (layers, m).

        The symbols are those that a receiver puts out, in the same order.
        """
