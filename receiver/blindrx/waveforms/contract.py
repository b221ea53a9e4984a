"""What a waveform provides.

Everything here counts in *working samples*: the front end's output, free of DC and bad samples,
centred, at exactly the rate that the waveform asked for, and numbered from 0 after each flush.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp.alphabet import Alphabet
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
    leakage: float
    """The receiver keeps this at the power that signals outside the band may leave in the samples."""

    def process(self, samples: Samples) -> list[Output]:
        """Takes (antennas, n) samples, at any level. The array is only lent, and may be strided.

        Around its other methods the receiver keeps BLAS to `one_thread`. Here the engine does.
        """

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
    margin: int = 0
    """For a demodulator that finds a burst's ends itself, as it must to see a preamble: changes are sought
    in hops this long, and windows reach this far beyond a segment."""
    bins: int = 16
    """In how many parts of the band changes are sought: a power of two, with a few of them in the signal."""
    cell: int = 1
    """Consecutive symbols that come from the same samples, such as those of an OFDM block."""
    least_tone: float = 0.002
    """The share of the power from which a steady tone may be a stray one. It lies above that of a pilot."""
    retraces: bool = False
    """Whether a tracker finds where the signal begins by itself, by following it back in time."""


class Stretch(NamedTuple):
    """Consecutive tiles of a tracker's output, in arrays that the tracker will not touch again."""

    symbols: Samples
    """(layers, n)."""
    noise: Floats
    """(layers, n): the estimated error power of each symbol."""
    verdicts: Array
    """Of `dsp.lock`, for each tile. A tracker stops after LOST."""
    bounds: Array
    """The first symbol of each tile, and then n."""
    positions: Array
    """The sample at which each of those symbols arrived."""
    frame_offset: int = 0
    frame_length: int = 0
    """As in `Output`."""

    def then(self, later: "Stretch") -> "Stretch":
        return Stretch(
            np.concatenate([self.symbols, later.symbols], 1),
            np.concatenate([self.noise, later.noise], 1),
            np.concatenate([self.verdicts, later.verdicts]),
            np.concatenate([self.bounds[:-1], later.bounds + self.bounds[-1]]),
            np.concatenate([self.positions[:-1], later.positions]),
            self.frame_offset,
            self.frame_length,
        )

    def tiles(self, begin: int, end: int) -> "Stretch":
        symbols, noise, verdicts, bounds, positions, *_ = self
        first, marks = bounds.item(begin), slice(begin, end + 1)
        part = slice(first, bounds.item(end))
        return Stretch(
            symbols[:, part],
            noise[:, part],
            verdicts[begin:end],
            bounds[marks] - first if first else bounds[marks],
            positions[marks],
            *self._frame_from(first),
        )

    def part(self, begin: int, end: int) -> "Stretch":
        """From one symbol to before another, which is at least one symbol."""
        first, last = self.bounds.searchsorted([begin + 1, end]).tolist()
        first = first - 1 if begin else 0
        bounds = np.array([begin, *self.bounds[first + 1 : last].tolist(), end])
        positions = np.asarray(np.interp(bounds, self.bounds, self.positions))
        return Stretch(
            self.symbols[:, begin:end],
            self.noise[:, begin:end],
            self.verdicts[first:last],
            bounds - begin,
            positions,
            *self._frame_from(begin),
        )

    def _frame_from(self, symbol: int) -> tuple[int, int]:
        return (self.frame_offset + symbol) % (self.frame_length or 1), self.frame_length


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


class Finding(NamedTuple):
    """The one setting that does not fit the signal, and the value that does."""

    setting: str
    value: str | float

    @property
    def advice(self) -> str:
        if isinstance(self.value, str):
            return f"this looks like {self.value}: set {self.setting}"
        if self.setting == "symbol_rate":
            return f"the signal is about {_with_prefix(self.value, 3)}Bd: set symbol_rate"
        if self.setting == "center_offset":
            return f"the signal is at about {_with_prefix(self.value, 4)}Hz: set center_offset"
        return f"the signal fits {self.value:g} better: set {self.setting}"


def _with_prefix(value: float, digits: int) -> str:
    value = float(f"{value:.{digits}g}")
    scale, prefix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e4 else (1.0, "")
    return f"{value / scale:g} {prefix}"


class Demodulator(Protocol):
    """A continuous waveform. Windows are (antennas, n), contiguous, and within 3 dB of unit power.

    Trackers get their samples at the same scale as the window that they came from.
    """

    geometry: Geometry
    alphabet: Alphabet
    """`acquire` may change it, and the tile and cell of the geometry, for a signal that states its own."""

    def detect(self, window: Samples) -> bool:
        """A cheap test that noise fails, and that every signal that could be acquired passes."""

    def acquire(self, window: Samples, start: int, patient: bool) -> Solution | None:
        """Learns from a window that begins at sample `start`; None unless the result is verified.

        If `patient`, there are longer windows of this signal, so a doubt can be left to them.
        """

    def diagnose(self, window: Samples, learn: bool) -> Finding | None:
        """What a window that could not be acquired holds, judged without the constellation that was set.

        Equalize it blindly and pass the symbols to `dsp.identify.identify`, with `learn` as given.
        """
        return None


class Transmitter(Protocol):
    """An endless source of random symbols, with unit mean power summed over its layers."""

    rate: float
    """Samples per second of what it sends."""

    def send(self, least: int) -> tuple[Samples, Samples]:
        """At least `least` further samples, (layers, n), and the symbols in them, (layers, m).

        The symbols are those that a receiver puts out, in the same order.
        """
