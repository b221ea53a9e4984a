"""Blind identification of a MIMO channel from the covariance of its blocks.

K layers reach J antennas through taps H(0) .. H(L), each J×K. With H the taps stacked, Q = H Hᴴ the
*channel products*, and g the power sent at each instant, the J×J blocks of the covariance are

    R[i, j] = Σₖ g[k] Q[i-k, j-k] + σ² δᵢⱼ I.                                     (3.3), (A.1)

Each diagonal of R depends on the same diagonal of Q alone, so no Kronecker matrix is ever formed.
Q gives H up to a unitary mixing of the layers, wherever the channel's zeros lie, provided that H has
rank K. That needs J (L + 1) ≥ K, and so allows more layers than antennas. The symbols must be white.

Covariances are indexed by time and then antenna: row `t * antennas + j`.
"""

from collections.abc import Sequence

import numpy as np

from blindrx.arrays import Array
from blindrx.waveforms.mimo_zp.layout import checked_powers, power_profile


def as_blocks(samples: Array, period: int) -> Array:
    """The whole blocks of (antennas, n) samples that begin with a block, as rows indexed like R."""
    rows = np.atleast_2d(samples)
    if rows.ndim != 2 or not 0 < period <= rows.shape[1]:
        raise ValueError(f"samples of shape {np.shape(samples)} hold no block of {period} on each antenna")
    if not np.isfinite(rows).all():
        raise ValueError("the samples hold NaN or Inf")
    count = rows.shape[1] // period
    return rows[:, : count * period].T.reshape(count, -1).astype(complex)


def block_covariance(samples: Array, period: int) -> Array:
    """The mean of x xᴴ over the blocks of (antennas, n) samples that begin with a block."""
    blocks = as_blocks(samples, period)
    return np.asarray(blocks.T @ blocks.conj() / len(blocks))


def partitioned(covariance: Array, antennas: int) -> Array:
    """A view in which `[i, j]` is the antennas' covariance between instants i and j."""
    matrix = np.asarray(covariance)
    if matrix.ndim != 2 or antennas < 1 or len(matrix) != matrix.shape[1] or len(matrix) % antennas:
        raise ValueError(f"a covariance of shape {matrix.shape} is not one of blocks on {antennas} antennas")
    period = len(matrix) // antennas
    return matrix.reshape(period, antennas, period, antennas).swapaxes(1, 2)


def estimate_noise(covariance: Array, antennas: int) -> float:
    """The power of a block's last sample, which no channel shorter than the guard can reach."""
    return float(np.trace(partitioned(covariance, antennas)[-1, -1]).real) / antennas


def triangular_products(covariance: Array, antennas: int, powers: Array, noise: float = 0.0) -> Array:
    """Q from the first `len(powers)` instants of the blocks, by forward substitution: eq. (3.12).

    As published, with `noise` 0, the noise leaves a bias on Q's diagonal. Give its power to remove that.
    """
    g, blocks = checked_powers(powers), partitioned(covariance, antennas)
    taps = len(g)
    if len(blocks) < taps:
        raise ValueError(f"the covariance covers {len(blocks)} instants, fewer than the guard of {taps}")
    products = blocks[:taps, :taps].astype(complex)
    products[range(taps), range(taps)] -= noise * np.eye(antennas)
    for i in range(taps):
        for k in range(1, i + 1):
            products[i, k:] -= g[k] * products[i - k, :-k]
        products[i] /= g[0]
    return products.swapaxes(1, 2).reshape(taps * antennas, -1)


def least_squares_products(
    covariance: Array, antennas: int, powers: Array, noise: float = 0.0, rows: int | None = None
) -> Array:
    """Q from the first `rows` instants of the blocks, by default all of them: Appendix A, eq. (A.3)."""
    blocks = partitioned(covariance, antennas)
    period, taps = len(blocks), len(powers)
    profile = power_profile(powers, period)
    rows = period if rows is None else rows
    if not taps <= rows <= period:
        raise ValueError(f"rows = {rows}: it should be {taps} (the guard) to {period} (the whole block)")
    diagonals = []
    for lag in range(taps):
        t = np.arange(rows - lag)
        measured = blocks[t + lag, t] - (lag == 0) * noise * np.eye(antennas)
        design = profile[t[:, None] - np.arange(taps - lag)]  # a negative index lands in the guard
        diagonals.append(np.tensordot(np.linalg.pinv(design), measured, 1))
    return from_diagonals(diagonals)


def from_diagonals(diagonals: Sequence[Array]) -> Array:
    """The Hermitian matrix whose blocks `[l + d, l]` are `diagonals[d][l]`."""
    taps, antennas = len(diagonals), diagonals[0].shape[-1]
    products = np.empty((taps, antennas, taps, antennas), complex)
    for lag, diagonal in enumerate(diagonals):
        at = np.arange(taps - lag)
        products[at, :, at + lag] = diagonal.conj().swapaxes(1, 2)
        products[at + lag, :, at] = diagonal
    return products.reshape(taps * antennas, -1)


def channel_from_products(products: Array, antennas: int, layers: int) -> Array:
    """The eigen-step, eq. (3.9): taps of shape (antennas, layers, taps), up to a unitary mixing.

    If the order was overestimated, the last taps come out near zero (Section III-E).
    """
    taps = len(partitioned(products, antennas))
    if not 1 <= layers <= antennas * taps:
        raise ValueError(f"{antennas} antennas and {taps} taps identify 1 to {antennas * taps} layers")
    values, vectors = np.linalg.eigh(products)
    return unstacked(vectors[:, ::-1][:, :layers] * np.sqrt(np.maximum(values[::-1][:layers], 0)), antennas)


def unstacked(stacked: Array, antennas: int) -> Array:
    """(taps * antennas, layers) as (antennas, layers, taps)."""
    return stacked.reshape(-1, antennas, stacked.shape[1]).transpose(1, 2, 0)
