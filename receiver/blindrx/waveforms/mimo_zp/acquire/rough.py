"""Block timing and a first channel, from the correlations at every phase of the block.

This is the all-rows form of Chen and Lin, wrapped around the block so that it needs no alignment:

    c[d, p] = E y[p + d] y[p]ᴴ = Σₗ g[(p − offset − l) mod P] · Q[l + d, l].

It also holds for a channel longer than the guard, which is what a pulse's tails make of any channel.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from blindrx.arrays import Array
from blindrx.waveforms.mimo_zp.paper.identification import channel_from_products, from_diagonals


class Rough(NamedTuple):
    offset: int
    taps: Array
    """(branches, layers, L), up to a unitary mixing."""
    noise: float


def cyclic_correlations(branches: Array, period: int, lags: int) -> Array:
    """c, of shape (lags, period, branches, branches)."""
    blocks = (branches.shape[1] - lags + 1) // period
    if blocks < 1:
        raise np.linalg.LinAlgError("too few samples for a block")

    def at(lag: int) -> Array:
        rows = branches[:, lag : lag + blocks * period]
        return rows.reshape(len(rows), blocks, period).transpose(2, 0, 1)

    earlier = np.ascontiguousarray(at(0).conj().swapaxes(1, 2))
    return np.array([np.ascontiguousarray(at(lag)) @ earlier / blocks for lag in range(lags)])


def explained_variation(correlations: Array, profile: Array) -> Array:
    """For each offset, the share of the correlations' variation over the block that a channel there explains.

    `profile` is g. The channel has as many taps as there are lags.
    """
    lags, period = correlations.shape[:2]
    varying = (correlations - correlations.mean(1, keepdims=True)).reshape(lags, period, -1)
    shifts, explained = linalg.circulant(profile - profile.mean()), np.zeros(period)
    for lag in range(lags):
        count = lags - lag
        projections = (shifts.T @ varying[lag])[(np.arange(period)[:, None] + np.arange(count)) % period]
        inverse = np.linalg.pinv(shifts[:, :count].T @ shifts[:, :count], 1e-9, hermitian=True)
        explained += (projections.conj() * (inverse @ projections)).real.sum((1, 2))
    return np.asarray(explained / (np.vdot(varying, varying).real + 1e-300))


def likely_offsets(correlations: Array, profile: Array) -> list[int]:
    """Every offset, the likeliest first."""
    return [int(offset) for offset in np.argsort(-explained_variation(correlations, profile))]


def rough_channel(correlations: Array, profile: Array, layers: int, offset: int) -> Rough:
    """Solves for Q by least squares, and takes its eigen-step.

    As a departure, each correlation is weighted by its accuracy: those near the guard vary least.
    """
    lags, period, branches, _ = correlations.shape
    aligned, shifts = np.roll(correlations, -offset, 1), linalg.circulant(profile)
    noise = max(float(np.linalg.eigvalsh(aligned[0])[:, 0].min()), 0.0)
    aligned[0] -= noise * np.eye(branches)
    powers = np.trace(aligned[0], axis1=1, axis2=2).real / branches + noise
    spreads = np.sqrt(powers + 0.05 * powers.mean())
    diagonals = []
    for lag in range(lags):
        weights = 1 / (spreads * np.roll(spreads, -lag))
        solver = np.linalg.pinv(shifts[:, : lags - lag] * weights[:, None], 1e-3) * weights
        diagonals.append(np.tensordot(solver, aligned[lag], 1))
    return Rough(offset % period, channel_from_products(from_diagonals(diagonals), branches, layers), noise)
