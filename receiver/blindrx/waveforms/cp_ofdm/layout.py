"""The settings as arrays.

Throughout this folder M is the FFT size, L the (shortest) prefix, P = M + L the period and K the number of
used carriers, data and pilots together, in ascending order. FFTs are unitary. A *delay* is measured from the
start of the FFT window to the start of a path's symbol body, so delays from 0 to L cause no interference.
That holds for a silent guard too, whose window is L longer and has its end added onto its start.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array
from blindrx.dsp import fft, resample
from blindrx.dsp.alphabet import alphabet_of
from blindrx.dsp.decide import Slicer
from blindrx.dsp.jit.types import C8_2D, F4_2D, F8_1D, I8_1D
from blindrx.waveforms.cp_ofdm.pattern import Pattern
from blindrx.waveforms.cp_ofdm.settings import Settings
from blindrx.waveforms.cp_ofdm.standards import dab, dvb_t

REAL, IMAGINARY, IS_DATA, IS_KNOWN, TABLE_ROWS = range(5)
"""The rows of `Grid.table` from a carrier's slot."""

_WATCHED, _WATCHED_PILOTS = 256, 64  # carriers: more would cost time, and tell no more of phase or lock
_TRAINING_BITS = 30.0  # random data spell so many bits once in a billion symbols
_GOLDEN = (math.sqrt(5) - 1) / 2


class Cells(NamedTuple):
    """(symbols, K) each. A cell that is neither data nor known is ignored."""

    values: Array
    """Of pilots, and elsewhere zero."""
    is_data: Array
    is_known: Array

    def part(self, symbols: Array | slice) -> "Cells":
        return Cells(*(each[symbols] for each in self))


class Grid(NamedTuple):
    """What kernels know of the waveform. Tables over rows go on for a batch past the last."""

    plan: fft.Plan
    """Empty where the transform is the library's."""
    size: int
    period: int
    rows: int
    slicer: Slicer
    used: I8_1D
    """(K,) signed indices."""
    mirrors: I8_1D
    """(K,): which of them is opposite, or −1."""
    watched: I8_1D
    """Which of the used carriers give each symbol's phase and verdict."""
    slots: I8_1D
    """(K,): each one's first row in `table`, or −1 if it holds only data."""
    table: F4_2D
    shares: F4_2D
    """(2, K): of data cells, and of pilots, on each carrier."""
    starts: I8_1D
    """Of each row's window, in samples after the first's."""
    turns: F8_1D
    shown: I8_1D
    """The carriers on which some row has a cell to put out."""
    places: I8_1D
    carriers: I8_1D
    bounds: I8_1D
    """Row r puts out those of `shown` that are at places[bounds[r]:bounds[r + 1]], or `carriers` likewise."""
    has_pilot_gaps: bool
    """Whether there are pilots, and also symbols of data with none."""
    training: C8_2D
    """(training symbols, K)."""
    has_weak_training: bool
    """Whether data can spell a training symbol by chance."""
    interpolator: F4_2D


def pattern_of(settings: Settings) -> Pattern:
    size, prefix = settings.numerology
    if settings.preset == "dab":
        return dab.pattern()
    if settings.preset == "dvb-t":
        return dvb_t.pattern(size, prefix)
    if settings.grid:
        cells = settings.grid.cells
    else:
        cells = np.zeros((1, size), complex)
        cells[0, np.add(settings.carriers or (), size // 2)] = np.nan
        cells[0, np.array(list(settings.pilots), int) + size // 2] = list(settings.pilots.values())
    prefixes = np.array(settings.prefix, np.int64, ndmin=1)
    rows = max(len(cells), len(prefixes))
    is_silent = settings.prefix_kind == "zero"
    return Pattern(np.broadcast_to(cells, (rows, size)), np.broadcast_to(prefixes, rows), is_silent)


def _spread(count: int, most: int) -> Array:
    """At most so many indices below `count`, evenly but in step with no pattern of pilots."""
    return np.arange(count) if count <= most else (np.arange(most) * _GOLDEN % 1 * count).astype(np.int64)


class Layout:
    def __init__(self, settings: Settings) -> None:
        self.pattern = pattern = pattern_of(settings)
        self.rows, self.fft_size = len(pattern.cells), int(pattern.cells.shape[1])
        self.prefix, self.rate, self.antennas = int(pattern.prefixes.min()), settings.rate, settings.antennas
        self.tail = self.prefix if pattern.is_silent else 0
        """Samples that a window reads beyond the FFT size."""
        self.alphabet = alphabet_of(settings.constellation)
        columns = np.flatnonzero((pattern.cells != 0).any(0))
        self.used = columns.astype(np.int64) - self.fft_size // 2
        cells = pattern.cells[:, columns]
        ignored, shown = (
            np.broadcast_to(x, pattern.cells.shape)[:, columns] for x in (pattern.ignored, pattern.shown)
        )
        is_open = np.isnan(cells)
        self.cells = Cells(np.nan_to_num(cells).astype(np.complex64), is_open & ~ignored, ~is_open & ~ignored)
        self.is_shown = self.cells.is_data | shown
        self.piloted, self.data = (
            np.flatnonzero(self.cells.values.any(0)),
            np.flatnonzero(self.is_shown.any(0)),
        )
        self.turns = np.broadcast_to(pattern.turns, self.rows)
        # A cyclic prefix comes before its body, and a silent guard after it.
        steps = self.fft_size + (pattern.prefixes if pattern.is_silent else np.roll(pattern.prefixes, -1))
        self._starts = np.r_[0, np.cumsum(steps)]
        self.period = round(float(steps.mean()))
        self.is_regular = bool((steps == steps[0]).all())
        self.frame_rows = self.rows * pattern.repeats
        self.frame_offsets = np.r_[0, np.cumsum(np.tile(self.is_shown.sum(1), pattern.repeats))]
        """The cells that are put out before each row of a frame, and then all of them."""
        self.polarity = np.array(settings.pilot_polarity, float)
        rows = [[symbol.get(k, 0) for k in self.used.tolist()] for symbol in settings.training_symbols]
        self.training = np.array(rows, complex).reshape(len(rows), len(self.used))
        self.outermost = int(abs(self.used).max())
        edge = float(np.clip((self.outermost + 1.5) / self.fft_size, 0.375, 0.47))
        self.interpolator = resample.design(edge, 1 - edge, 256, 60.0)

    def distance(self, row: int, symbols: Array | int) -> Array:
        """Samples from the window of a symbol in that row to the windows of later or earlier ones."""
        frames, rows = np.divmod(row % self.rows + symbols, self.rows)
        return np.asarray(frames * self._starts[-1] + self._starts[rows] - self._starts[row % self.rows])

    def symbols_within(self, row: int, samples: float) -> int:
        """The last symbol whose window starts at most so many samples after that of one in `row`."""
        frames, rest = divmod(samples + self._starts[row % self.rows], self._starts[-1])
        return int(frames * self.rows + np.searchsorted(self._starts, rest, "right") - 1 - row % self.rows)

    def cells_from(self, row: int, count: int) -> Cells:
        return self.cells.part((row + np.arange(count)) % self.rows)

    def delayed(self, samples: float | Array) -> Array:
        """(..., K): the response of a path at that delay."""
        return np.asarray(np.exp(-2j * np.pi / self.fft_size * np.multiply.outer(samples, self.used)))

    @cached_property
    def has_dense_pilots(self) -> bool:
        """Whether the pilots alone show any channel within the prefix."""
        if len(self.piloted) < 2:
            return False
        gaps = np.diff(np.r_[-1, self.piloted, len(self.used)])
        return bool(gaps.max() <= max(self.fft_size / self.prefix, 1) and gaps.max() < len(self.used) / 4)

    @cached_property
    def steady_symbols(self) -> int:
        """So many consecutive symbols have about the same power wherever they start."""
        power, count = np.sum(self.cells.is_data + abs(self.cells.values) ** 2, axis=1), 1
        while count < self.rows:
            sums = np.cumsum(np.r_[0, power, power[:count]])
            if np.ptp(sums[count:] - sums[:-count]) < 0.3 * count * power.mean():
                break
            count = min(2 * count, self.rows)
        return count

    @cached_property
    def grid(self) -> Grid:
        size, (values, is_data, is_known), count = self.fft_size, self.cells, len(self.used)
        ahead = np.arange(self.rows + fft.LANES + 1)
        rows, special = ahead % self.rows, np.flatnonzero(~is_data.all(0))
        # Carriers with the same cells share a slot, which keeps the table in the cache.
        planes = np.stack([values.real, values.imag, is_data, is_known]).T[special]
        table, slot_of = np.unique(planes, axis=0, return_inverse=True)
        slots = np.full(count, -1)
        slots[special] = TABLE_ROWS * slot_of.ravel()
        table = np.ascontiguousarray(table[:, rows].mT, np.float32).reshape(-1, len(rows))
        pilots = self.piloted[_spread(len(self.piloted), _WATCHED_PILOTS)]
        watched = np.union1d(self.data[_spread(len(self.data), _WATCHED)], pilots)
        shares = np.array([is_data.mean(0), np.minimum(abs(values) ** 2, 1).mean(0)], np.float32)
        places = np.nonzero(self.is_shown[:, self.data])[1].copy()
        plan = fft.Plan(np.zeros(0, np.complex64), np.zeros(0, np.int64))
        if size & (size - 1) == 0 and size <= fft.MAX_SIZE:
            plan = fft.plan(size)
        mirrors = np.searchsorted(self.used, -self.used)
        mirrors[~np.isin(-self.used, self.used) | (self.used == 0)] = -1
        shape = plan, size, self.period, self.rows, self.alphabet.slicer, self.used, mirrors, watched
        times = self.distance(0, ahead), np.array(self.turns[rows], float)
        output = self.data, places, self.data[places], self.frame_offsets[: self.rows + 1].copy()
        has_gaps = bool(len(self.piloted) and (is_data.any(1) & ~values.any(1)).any())
        training = self.training.astype(np.complex64), self._has_weak_training()
        return Grid(*shape, slots, table, shares, *times, *output, has_gaps, *training, self.interpolator)

    def _has_weak_training(self) -> bool:
        bits = len(self.data) * math.log2(self.alphabet.size)
        return bits < _TRAINING_BITS and any(self.alphabet.holds(row[self.data]) for row in self.training)
