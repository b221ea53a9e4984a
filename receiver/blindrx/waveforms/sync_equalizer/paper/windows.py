"""The statistics from which Prakriya's equalizers are found.

Y[t] stacks the `length` samples of every branch that end at instant t, oldest first. The *phase* of t is
t mod P, for blocks of P = M + G samples. An equalizer w puts out z[t] = wᴴ Y[t].

A cyclic prefix is turned into a zero one by *folding*: Y[t] − exp(−j 2π f M) Y[t + M] holds a stream
that is zero wherever the prefix was. f is the carrier offset, which the paper takes to be 0.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from blindrx.arrays import Array

Moments = Callable[[Array], Array]
"""From instants to the covariance of the samples there, over all blocks: row `i * branches + b`."""


def recorded_moments(samples: Array, period: int) -> Moments:
    """Averages over every block in which all the instants lie within the (branches, n) samples."""
    by_time = np.ascontiguousarray(samples.T, complex)

    def moments(instants: Array) -> Array:
        first = int(instants.min())
        starts = np.arange(first % period, len(by_time) - (instants.max() - first), period)
        if not len(starts):
            raise ValueError(f"{len(by_time)} samples are too few for this block and equalizer length")
        rows = by_time[starts[:, None] + (instants - first)].reshape(len(starts), -1)
        return np.asarray(rows.T @ rows.conj() / len(rows))

    return moments


def running_moments(covariance: Array, branches: int, period: int, start: int) -> Moments:
    """Reads from the covariance of each block's samples from instant `start` on."""

    def moments(instants: Array) -> Array:
        first = int(instants.min())
        columns = instants - first + (first - start) % period
        index = (columns[:, None] * branches + np.arange(branches)).ravel()
        return np.asarray(covariance[np.ix_(index, index)])

    return moments


@dataclass(frozen=True, eq=False)
class Windows:
    """A signal as an equalizer of `length` taps on each branch sees it. Build it with `Windows.of`."""

    moments: Moments
    branches: int
    block_symbols: int
    guard: int
    length: int
    cyclic: bool = False
    carrier_offset: float = 0.0
    """Cycles a sample. Only a cyclic prefix needs it, and only modulo 1 / block_symbols."""

    @classmethod
    def of(
        cls,
        samples: Array,
        *,
        block_symbols: int,
        guard: int,
        length: int,
        guard_kind: Literal["zero", "cyclic"] = "zero",
        carrier_offset: float = 0.0,
    ) -> Self:
        """From (branches, n) samples, one a symbol: antennas, or the phases of an oversampled signal."""
        rows = np.asarray(samples)
        if rows.ndim != 2 or not 2 <= len(rows) < rows.shape[1]:
            raise ValueError(f"samples must be (branches, n) with two or more branches, not {rows.shape}")
        if not np.isfinite(rows).all() or not rows.any():
            raise ValueError("the samples are all zero, or hold NaN or Inf")
        if min(block_symbols, guard, length) < 1:
            raise ValueError("block_symbols, guard and length must each be at least 1")
        if guard_kind not in ("zero", "cyclic"):
            raise ValueError(f"guard_kind = {guard_kind!r}: it should be 'zero' or 'cyclic'")
        moments = recorded_moments(rows, block_symbols + guard)
        return cls(moments, len(rows), block_symbols, guard, length, guard_kind == "cyclic", carrier_offset)

    @property
    def period(self) -> int:
        return self.block_symbols + self.guard

    def guard_phases(self, phase: int) -> range:
        return range(phase, phase + self.guard)

    def data_phases(self, phase: int) -> range:
        """The phases that follow a guard which begins at `phase`."""
        return range(phase + self.guard, phase + self.period)

    def mean(self, phases: Iterable[int], instants: Array) -> Array:
        """The covariance of the samples at t + instants, averaged over t at the given phases."""
        chosen = list(phases)
        return np.asarray(sum(self.moments(phase + instants) for phase in chosen) / len(chosen))

    def plain(self, phases: Iterable[int], lags: Sequence[int] = (0,)) -> Array:
        """The covariance of Y[t + lag], stacked over the lags."""
        return self.mean(phases, np.add.outer(lags, np.arange(1 - self.length, 1)).ravel())

    def folded(self, phases: Iterable[int], lags: Sequence[int] = (0,)) -> Array:
        """As `plain`, for the stream whose guard is zero."""
        if not self.cyclic:
            return self.plain(phases, lags)
        both = self.plain(phases, [*lags, *(lag + self.block_symbols for lag in lags)])
        half, turn = len(both) // 2, np.exp(2j * np.pi * self.carrier_offset * self.block_symbols)
        cross = turn * both[:half, half:]
        return np.asarray((both[:half, :half] + both[half:, half:] - cross - cross.conj().T) / 2)
