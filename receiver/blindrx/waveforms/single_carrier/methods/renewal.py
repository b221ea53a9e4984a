"""A direct equalizer for a stream: it is solved again from time to time, from statistics that forget."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from blindrx.arrays import Array, Samples
from blindrx.waveforms.single_carrier.paper.adaptive import Equalizer
from blindrx.waveforms.single_carrier.paper.gradient import SILENT
from blindrx.waveforms.single_carrier.paper.notation import to_weights
from blindrx.waveforms.single_carrier.paper.statistics import Statistics, correlate

Design = Callable[[Statistics, int], Array]

_LONGEST_INTERVAL = 2048  # symbols
_AGREEMENT = 0.8  # the least correlation between the old and the new output


class Renewed(Equalizer):
    """Learns from each call of `adapt` as a whole, so its owner must call that with fixed tiles."""

    def __init__(self, start: Statistics, design: Design, delay: int, forgetting_factor: float) -> None:
        weights = to_weights(design(start, delay))
        super().__init__(weights, start.antennas, start.oversampling, start.power, 0)
        self._design, self._design_delay, self._forgetting = design, delay, forgetting_factor
        memory = 1 / max(1 - forgetting_factor, 1e-12)
        self._interval = min(memory / 4, _LONGEST_INTERVAL)
        needed = start.correlation[:, -self._size - delay * self._stride :] / start.power
        self._first = replace(start, correlation=needed, symbols=min(start.symbols, memory))
        self.reset()

    def _restart(self) -> None:
        super()._restart()
        self._sums, self._count = self._first.correlation * self._first.symbols, self._first.symbols
        self._unsolved = 0

    def _adapt(self, x: Samples, at: int, count: int, out: Samples) -> None:
        self.filter(x, at, count, out)
        tile, rows = x[at : at + (count - 1) * self._stride + self._size], count - self._design_delay
        if rows <= 0 or not np.vdot(tile, tile).real > SILENT * len(tile):
            return
        kept = self._forgetting**count
        self._sums = kept * self._sums + correlate(tile, self._size, self._stride, self._design_delay)
        self._count = kept * self._count + rows
        self._unsolved += count
        if self._unsolved >= self._interval:
            self._unsolved = 0
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                self._solve()

    def _solve(self) -> None:
        """A blind solution has any gain and phase, so the new one takes those of the old."""
        statistics = replace(self._first, correlation=self._sums / self._count, symbols=self._count)
        old = self._state[self._row, : self._size]
        both = np.array([to_weights(self._design(statistics, self._design_delay)), old])
        covariance = statistics.lagged(statistics.correlation, 0)
        (new_power, shared), (_, old_power) = both.conj() @ covariance @ both.T
        if abs(shared) ** 2 > _AGREEMENT**2 * abs(new_power * old_power):
            old[:] = both[0] * shared / abs(shared) * np.sqrt(abs(old_power / new_power))
