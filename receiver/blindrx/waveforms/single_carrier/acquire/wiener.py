"""Least-squares equalizers and channel estimates, from branches and the decisions made on them.

An equalizer with K lags gives symbol n from columns n to n + K − 1 of the branches, and with decision
feedback also from symbols n − K to n − 1. `targets[n]` is symbol n as the equalizer should deliver it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from blindrx.arrays import Array, Floats, Samples
from blindrx.dsp import fir
from blindrx.waveforms.single_carrier.layout import Layout
from blindrx.waveforms.single_carrier.taps import differentiate, loaded, preconditioner, rails

LOADING = 1e-5
"""Added to the diagonal of a covariance, relative to its mean: float32 sums are no more exact."""
_TRACKING_LOADING = 1e-4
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


def covariance_of(layout: Layout, rows: Samples) -> Array:
    own = regressors(layout, rows)
    return fir.covariance(own, [layout.lags] * len(own))[0]


def inverse_of(layout: Layout, rows: Samples, targets: Samples | None) -> Floats:
    """R⁻¹ for a tracker, which with `targets` feeds them back."""
    if targets is not None:
        rows = np.vstack([rows[:, layout.lags : len(targets)], targets[: -layout.lags]])
    return preconditioner(
        covariance_of(layout, rows), layout.lags, layout.alphabet.is_real, _TRACKING_LOADING
    )


def steepness_of(layout: Layout, covariance: Array, taps: Array) -> float:
    """The power of the output's derivative in time, for a covariance of the rows without feedback."""
    slope = np.zeros((2 * layout.antennas, layout.lags), np.complex64)
    differentiate(np.array(taps, np.complex64, order="C"), len(slope), layout.turn, slope)
    weights = regressors(layout, slope.conj()).conj().ravel()
    return max(float(np.vdot(weights, covariance @ weights).real), 0.02)


class Designer:
    """Compares every delay within ± half the equalizer's length, from one covariance."""

    def __init__(self, layout: Layout, rows: Samples, targets: Samples) -> None:
        self._layout, branches, lags = layout, regressors(layout, rows), layout.lags
        self._lags, self._reach, self._size = lags, max(lags // 2, 1), len(branches) * lags
        back = lags + self._reach
        stacked = np.concatenate([branches[:, back : len(targets)], targets[None, : len(targets) - back]])
        self._all, self._count = fir.covariance(stacked, [lags] * len(branches) + [back + self._reach + 1])
        own, cross = self._all[: self._size, : self._size], self._all[: self._size, self._size :]
        _, self._filters, failed = lapack.zposv(loaded(own, LOADING), cross)
        if failed:
            raise np.linalg.LinAlgError("the samples have no covariance")
        # The covariance among the errors of the best filters for each of the shifted targets.
        self._errors = self._all[self._size :, self._size :] - cross.conj().T @ self._filters
        self._errors.ravel()[:: len(self._errors) + 1] += 1e-7

    @property
    def patterned(self) -> bool:
        """Whether earlier targets foretell the next, as in a preamble. Feedback would then need no input."""
        last = self._size + self._lags
        own = self._all[self._size : last + 1, self._size : last + 1]
        root = np.linalg.cholesky(own + LOADING * own[-1, -1].real * np.eye(len(own)))
        return bool(root[-1, -1].real ** 2 < _LEAST_INNOVATION * own[-1, -1].real)

    def design(self, feedback: bool, shift: int | None = None) -> Design:
        """At the given shift, or else at the best."""
        shifts = np.arange(-self._reach, self._reach + 1) if shift is None else np.array([shift])
        cursors = self._lags + self._reach - shifts
        left = self._errors.diagonal()[cursors].real
        if feedback:
            past = cursors[:, None] + np.arange(-self._lags, 0)
            toward = self._errors[past, cursors[:, None]]
            predictors = np.linalg.solve(self._errors[past[:, :, None], past[:, None]], toward[..., None])[
                ..., 0
            ]
            left = left - (toward.conj() * predictors).sum(1).real
        errors = [
            min(max(e, 1e-7), 0.99) for e in (left / self._all.diagonal()[self._size + cursors].real).tolist()
        ]
        # Where delays are nearly equal, the one in the middle of the plateau survives drift best.
        plateau = 1.004 * min(errors)
        near = [n for n, error in enumerate(errors) if not error > plateau]
        best = near[len(near) // 2]
        taps = self._filters[:, cursors[best]]
        if feedback:
            taps = np.concatenate([taps - self._filters[:, past[best]] @ predictors[best], predictors[best]])
        taps = taps.reshape(-1, self._lags) / (1 - errors[best])
        share = min(taps.size / self._count, 0.9)
        noise = errors[best] / (1 - errors[best]) * (1 + share) / (1 - share)
        if self._layout.alphabet.is_real:
            taps, noise = np.pad(taps.real, ((0, feedback), (0, 0))), 2 * noise
            taps = taps[0::2] + 1j * taps[1::2]
        return Design(int(shifts[best]), taps, float(noise))

    def completed(self, design: Design) -> Design:
        """With what a tracker needs."""
        layout, size, cursor = self._layout, self._size, self._lags + self._reach - design.shift
        feedback = len(design.taps) > 2 * layout.antennas
        used = np.r_[:size, size + cursor + np.arange(-self._lags if feedback else 0, 0)]
        covariance = np.pad(
            self._all[np.ix_(used, used)], (0, self._lags * (feedback and layout.alphabet.is_real))
        )
        inverse = preconditioner(covariance, self._lags, layout.alphabet.is_real, _TRACKING_LOADING)
        power = self._all[size + cursor, size + cursor].real
        return design._replace(
            inverse=inverse, steepness=steepness_of(layout, covariance[:size, :size] / power, design.taps)
        )


def estimate_channel(branches: Samples, targets: Samples, lags: int, phases: int = 2) -> Samples:
    """(antennas, 1, taps): the response over the equalizer's window, and half as much again on each side.

    Each antenna has `phases` consecutive rows in `branches`, and its taps are 1/phases of a symbol apart.
    """
    span = min(2 * lags, max(len(targets) // 8, 1))
    ahead = (lags + span) // 2 - 1  # column n + ahead is explained by symbols n to n + span − 1
    rows = np.vstack([targets[: len(targets) - ahead], branches[:, ahead : len(targets)]])
    covariance, _ = fir.covariance(rows, [span] + [1] * len(branches))
    symbols = covariance[:span, :span] + LOADING * np.eye(span)
    responses = np.linalg.solve(symbols, covariance[:span, span:])[::-1]
    by_antenna = responses.reshape(span, -1, phases).transpose(1, 0, 2)
    return by_antenna.reshape(-1, 1, span * phases).astype(np.complex64)
