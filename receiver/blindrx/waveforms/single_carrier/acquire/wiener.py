"""Least-squares equalizers and channel estimates, from branches and the decisions made on them.

An equalizer with K lags gives symbol n from columns n to n + K − 1 of the branches, and with decision
feedback also from symbols n − K to n − 1. `targets[n]` is symbol n as the equalizer should deliver it.
"""

import math
from typing import NamedTuple

import numpy as np

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fir
from blindrx.dsp.jit import scratch
from blindrx.dsp.jit.kernel import entry, kernel
from blindrx.dsp.jit.types import C8_2D
from blindrx.dsp.linalg.sweep import sweep, swept
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import differentiate, preconditioner, rails

LOADING = 1e-5
"""Added to the diagonal of a covariance, relative to its mean: float32 sums are no more exact."""
TRACKING_LOADING = 1e-4
_LEAST_ERROR, _PLATEAU = 1e-7, 1.004
_LEAST_INNOVATION = 0.6  # the share of a symbol's power that those before it must leave unexplained


class Design(NamedTuple):
    shift: int
    """Symbol n is best made from the window that starts at column n + shift."""
    taps: Array
    """(rows, K), and one row more with feedback. They give unbiased symbols."""
    noise: float
    """The error power to expect on fresh symbols, if the decisions fed back are right."""
    inverse: Floats = np.zeros((0, 0), np.float32)
    steepness: float = 1.0
    """What a tracker needs besides: R⁻¹, and the power of the output's derivative in time over its own."""


def regressors(layout: Layout, rows: Samples) -> Array:
    return rails(rows) if layout.alphabet.is_real else rows


def weights_of(layout: Layout, taps: Array) -> Array:
    """The taps as weights of the `regressors`."""
    return (rails(taps.conj()) if layout.alphabet.is_real else taps).ravel()


def covariance_of(layout: Layout, padded: Samples, count: int, at: int = 0) -> Samples:
    own = fir.padded(rails(padded)) if layout.alphabet.is_real else padded
    return fir.covariance(own, count, (layout.lags,) * len(own), at)


def slope_of(layout: Layout, taps: Array) -> Samples:
    """The taps, without feedback, that give the output's derivative in time."""
    slope = np.empty((2 * layout.antennas, layout.lags), np.complex64)
    differentiate(np.ascontiguousarray(taps, np.complex64), len(slope), layout.turn, slope)
    return slope


def steepness_of(layout: Layout, covariance: Samples, taps: Array) -> float:
    """The power of the output's derivative in time. The covariance begins with that of the rows."""
    weights = weights_of(layout, slope_of(layout, taps))
    return max(float(np.vdot(weights, covariance[: len(weights), : len(weights)] @ weights).real), 0.02)


@kernel
def _error(errors: C8_2D, cursor: int, work: C8_2D) -> float:
    """The power of one error, after those before it have predicted it by the weights left in `work`.

    That has a row for each of them, and one more. The weights are its last column.
    """
    lags = len(work) - 1
    for i in range(lags + 1):
        for j in range(lags + 1):
            work[i, j] = errors[cursor - lags + i, cursor - lags + j]
        work[i, i] += _LEAST_ERROR
    sweep(work, lags, 0.0)
    return float(work[lags, lags].real)


@entry(allocates=True)
def _best_of(
    covariance: C8_2D, filters: C8_2D, size: int, fed_back: int, first: int, count: int
) -> tuple[int, float, Samples]:
    """Among `count` targets from variable `first` down: the best one, its share of error, and its taps."""
    work, errors = scratch.samples(fed_back + 1, fed_back // 8 * 8 + 8), scratch.floats(1, count)[0]
    least, near, best = math.inf, 0, 0
    for n in range(count):
        share = _error(filters, first - n, work) / covariance[first - n, first - n].real
        errors[n] = max(share, _LEAST_ERROR) if share < 0.99 else 0.99
        least = min(least, errors[n])
    # Where delays are nearly equal, the one in the middle of the plateau survives drift best.
    for n in range(count):
        near += errors[n] <= _PLATEAU * least
    for n in range(count):
        if errors[n] <= _PLATEAU * least and near >= 0:
            best, near = n, near - 2
    cursor, taps, scale = first - best, scratch.samples(1, size + fed_back)[0], 1 / (1 - errors[best])
    _error(filters, cursor, work)
    for i in range(size):
        tap = filters[i, cursor]
        for k in range(fed_back):
            tap -= filters[i, cursor - fed_back + k] * work[k, fed_back]
        taps[i] = tap * scale
    for k in range(fed_back):
        taps[size + k] = work[k, fed_back] * scale
    return best, float(errors[best]), taps


class Designer:
    """Compares every delay within ± half the equalizer's length, from one covariance.

    Its variables are the taps' regressors, and then the target at each delay, the oldest first.
    """

    def __init__(self, layout: Layout, rows: Samples, targets: Samples) -> None:
        self._layout, branches, lags = layout, regressors(layout, rows), layout.lags
        self._lags, self._reach, self._size = lags, max(lags // 2, 1), len(branches) * lags
        back = lags + self._reach
        stacked = fir.padded(branches[:, back : len(targets)], targets[None, : len(targets) - back])
        self._count, self._cursor = len(targets) - 2 * back - self._reach, self._size + back
        self._all = fir.covariance(stacked, self._count, (lags,) * len(branches) + (back + self._reach + 1,))
        self._swept = swept(self._all, self._size, LOADING)  # each target's best filter, and their errors

    @property
    def patterned(self) -> bool:
        """Whether earlier targets foretell the next, as in a preamble. Feedback would then need no input."""
        own = self._all[self._size : self._size + self._lags + 1, self._size :].copy()
        left = swept(own, self._lags, LOADING)[-1, self._lags]
        return bool(left.real < _LEAST_INNOVATION * own[-1, self._lags].real)

    def design(self, feedback: bool, shift: int | None = None) -> Design:
        """At the given shift, or else at the best."""
        least, count = (-self._reach, 2 * self._reach + 1) if shift is None else (shift, 1)
        lags, first = self._lags, self._cursor - least
        best, error, flat = _best_of(self._all, self._swept, self._size, lags * feedback, first, count)
        taps: Array = flat.reshape(-1, lags)
        share = min(taps.size / self._count, 0.9)
        noise = error / (1 - error) * (1 + share) / (1 - share)
        if self._layout.alphabet.is_real:
            taps, noise = np.concatenate([taps.real, np.zeros((int(feedback), lags))]), 2 * noise
            taps = taps[0::2] + 1j * taps[1::2]
        return Design(least + best, taps, noise)

    def completed(self, design: Design) -> Design:
        """With what a tracker needs."""
        layout, size, cursor = self._layout, self._size, self._cursor - design.shift
        fed_back = self._lags if len(design.taps) > 2 * layout.antennas else 0
        used = np.arange(size + fed_back)
        used[size:] += cursor - fed_back - size
        # The decisions of a real alphabet have an empty second rail.
        covariance = np.zeros((len(used) + fed_back * layout.alphabet.is_real,) * 2, np.complex64)
        covariance[: len(used), : len(used)] = self._all.take(used, 0).take(used, 1)
        inverse = preconditioner(covariance, self._lags, layout.alphabet.is_real, TRACKING_LOADING)
        steepness = steepness_of(layout, covariance / self._all[cursor, cursor].real, design.taps)
        return design._replace(inverse=inverse, steepness=steepness)


def estimate_channel(branches: Samples, targets: Samples, lags: int, phases: int = 2) -> Samples:
    """(antennas, 1, taps): the response over the equalizer's window, and half as much again on each side.

    Each antenna has `phases` consecutive rows in `branches`, and its taps are 1/phases of a symbol apart.
    """
    span = min(2 * lags, max(len(targets) // 8, 1))
    ahead = (lags + span) // 2 - 1  # column n + ahead is explained by symbols n to n + span − 1
    rows = fir.padded(targets[None, : len(targets) - ahead], branches[:, ahead : len(targets)])
    covariance = fir.covariance(rows, len(targets) - ahead - span + 1, (span,) + (1,) * len(branches))
    sweep(covariance, span, LOADING)
    by_antenna = covariance[span - 1 :: -1, span : len(covariance)].reshape(span, -1, phases).swapaxes(0, 1)
    return by_antenna.copy().reshape(-1, 1, span * phases)
