"""Least-squares estimates of a channel, from the samples that were probably sent."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lapack

from blindrx.arrays import Array, Samples
from blindrx.waveforms._blocks.equalizer import windows


class TapFit(NamedTuple):
    motion: Array
    """(terms, branches, layers, L): a Legendre series in time, from −1 to 1 over the branches."""
    noise: float
    """The residual's power, corrected for the taps that were fitted to it."""
    variance: float
    """About how wrong each tap is."""
    regressors: Array
    """(n, layers·L), for the first term."""
    first: int
    """The first column that was fitted."""
    model: Array
    """(branches, n): what the taps predict from that column on."""
    residual: Array

    @property
    def taps(self) -> Array:
        """Their mean over time."""
        return np.asarray(self.motion[0])


def fit_taps(branches: Array, offset: int, sent: Array, length: int, terms: int = 1) -> TapFit:
    """Fits `length` taps from (layers, n) samples, the first of which meets tap 0 at column `offset`."""
    first, end = max(offset + length - 1, 0), min(offset + sent.shape[1], branches.shape[1])
    unknowns = terms * len(sent) * length
    if end - first < 2 * unknowns:
        raise np.linalg.LinAlgError("too few samples to fit the channel")
    recent = windows(sent[:, : end - offset], first - offset - length + 1, 1, length)
    regressors = steady = recent[..., ::-1].reshape(end - first, -1)
    if terms > 1:
        basis = legendre.legvander(np.arange(first, end) * (2 / branches.shape[1]) - 1, terms - 1)
        regressors = (basis[..., None] * steady[:, None]).reshape(-1, unknowns)
    adjoint, received = regressors.conj().T, branches[:, first:end]
    gram = adjoint @ regressors
    energy = float(gram.diagonal()[: steady.shape[1]].real.mean())
    _, solution, failed = lapack.zposv(gram + 1e-9 * energy * np.eye(unknowns), adjoint @ received.T)
    if failed or not energy > 0:
        raise np.linalg.LinAlgError("the symbols do not determine the channel")
    model = (regressors @ solution).T
    residual = received - model
    noise = np.vdot(residual, residual).real / len(branches) / (end - first - unknowns)
    motion = solution.reshape(terms, len(sent), length, -1).transpose(0, 3, 1, 2)
    return TapFit(motion, noise, noise / energy, steady, first, model, residual)


def tap_energy(taps: Array) -> Array:
    """The mean power of each lag, over branches and layers."""
    return np.asarray((abs(taps) ** 2).sum((0, 1)) / (taps.size // taps.shape[2]))


def strongest_phase(taps: Array, antennas: int) -> Samples:
    """From the branches' taps to the antennas', at the sampling phase that collects most."""
    by_phase = taps.reshape(antennas, -1, *taps.shape[1:])
    return np.array(by_phase[:, np.sum(abs(by_phase) ** 2, (0, 2, 3)).argmax()], np.complex64)


def trimmed(taps: Array, variance: float) -> Array:
    """Zeroes the outer taps that their own estimation error would explain."""
    energy = tap_energy(taps)
    threshold = variance * (1 + 4 / np.sqrt(taps.size // taps.shape[2]))
    strong = energy >= min(threshold, energy.max())
    return taps * (np.maximum.accumulate(strong) & np.maximum.accumulate(strong[::-1])[::-1])


def best_start(taps: Array, length: int) -> int:
    """Where `length` consecutive taps hold the response, with most room on both sides."""
    return int(np.correlate(tap_energy(taps), 1 - np.linspace(-1, 1, length + 2)[1:-1] ** 4).argmax())
