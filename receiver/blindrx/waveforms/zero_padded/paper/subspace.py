"""Theorem 1: the channel from the subspace that the blocks span, and the block equalizers built on it.

A received block is y = T(h) F s + v, where T(h) is the P × M convolution matrix. Whatever the precoder and
wherever the channel's zeros, its columns span M dimensions, and only h fits them all.
"""

import numpy as np
from scipy import linalg

from blindrx.arrays import Array


def convolution(taps: Array, size: int) -> Array:
    """T(h) for taps of shape (L + 1,) or (antennas, L + 1). Row t·antennas + a is sample t of antenna a."""
    rows = np.atleast_2d(taps)
    matrix = np.zeros((size + rows.shape[1] - 1, len(rows), size), complex)
    for lag, column in enumerate(rows.T):
        matrix[np.arange(size) + lag, :, np.arange(size)] = column
    return matrix.reshape(-1, size)


def check_covariance(covariance: Array, size: int, antennas: int = 1) -> int:
    """Returns P, the samples of each antenna in a block."""
    shape = np.shape(covariance)
    if len(shape) != 2 or shape[0] != shape[1] or antennas < 1 or shape[0] % antennas:
        raise ValueError(f"the covariance has shape {shape}: it should be square, with a row for each sample")
    if not 0 < size < shape[0] // antennas:
        raise ValueError(f"a block of {shape[0] // antennas} samples cannot hold {size} symbols and a guard")
    return int(shape[0] // antennas)


def subspace_channel(
    covariance: Array, size: int, antennas: int = 1, noise_covariance: Array | None = None
) -> tuple[Array, float]:
    """The (antennas, G + 1) taps, up to a phase, and the noise's power, from the blocks' covariance.

    `size` is M. It is exact without noise from M blocks. `noise_covariance` gives the colour of the noise,
    at any scale. A channel of lower order than the guard comes out with zeros for its other taps.
    The gain assumes transmitted samples of unit power. Cost: one eigendecomposition, O(P³·antennas³).
    """
    period = check_covariance(covariance, size, antennas)
    driver = "evd" if noise_covariance is None else None
    values, vectors = linalg.eigh(covariance, noise_covariance, driver=driver)
    unit = 1.0 if noise_covariance is None else np.trace(noise_covariance).real / len(values)
    noise = max(float(values[:-size].mean() * unit), 0.0)
    # Σ |uᴴ T(h)|² over the noise vectors u is a quadratic form in h.
    projector = vectors[:, :-size] @ vectors[:, :-size].conj().T
    count = (period - size + 1) * antennas
    form = sum(projector[at : at + count, at : at + count] for at in range(0, size * antennas, antennas))
    taps = np.linalg.eigh(form)[1][:, 0].reshape(-1, antennas).T
    power = max(np.trace(covariance).real - noise * len(values), 1e-30) / size
    return taps * np.sqrt(power), noise


def block_equalizer(
    taps: Array, precoder: Array, noise: float = 0.0, noise_covariance: Array | None = None
) -> Array:
    """The M × P·antennas matrix from a block to its symbols: zero forcing (10), or with `noise` MMSE (11).

    The MMSE outputs are shrunk, as published. `noise_covariance` gives the noise's colour, at any scale.
    """
    mixing = convolution(taps, len(precoder)) @ precoder
    adjoint = mixing.conj().T
    if noise_covariance is not None:
        colour = noise_covariance * len(mixing) / np.trace(noise_covariance).real
        adjoint = np.linalg.solve(colour, mixing).conj().T
    return np.linalg.solve(adjoint @ mixing + noise * np.eye(len(precoder)), adjoint)
