"""Least-squares estimates of a channel, from the samples that were probably sent."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from blindrx.arrays import Array, Samples
from blindrx.waveforms._blocks.equalizer import windows


class TapFit(NamedTuple):
    taps: Array
    """(branches, layers, L)."""
    noise: float
    """The residual's power, corrected for the taps that were fitted to it."""
    gram: Array
    """Of the regressors, in the order of `taps.reshape(branches, -1)`."""
    first: int
    """The first column that was fitted."""
    model: Array
    """(branches, n): what the taps predict from that column on."""
    residual: Array

    @property
    def variance(self) -> float:
        """About how wrong each tap is."""
        return self.noise / float(self.gram.diagonal().real.mean())

    def against(self, taps: Array) -> tuple[Array, float]:
        """How these taps differ from others, a complex gain aside; and by how many times their own error."""
        weighted = taps.reshape(len(taps), -1) @ self.gram.T
        gain = np.vdot(weighted, self.taps) / np.vdot(weighted, taps)
        change = (self.taps - gain * taps).reshape(len(taps), -1)
        excess = np.vdot(change, change @ self.gram.T).real
        return change.reshape(taps.shape) / gain, float(excess / (taps.size * self.noise + 1e-30))


def fit_taps(branches: Array, offset: int, sent: Array, length: int) -> TapFit:
    """Fits `length` taps from (layers, n) samples, the first of which meets tap 0 at column `offset`."""
    first, end = max(offset + length - 1, 0), min(offset + sent.shape[1], branches.shape[1])
    unknowns = len(sent) * length
    if end - first < 2 * unknowns:
        raise np.linalg.LinAlgError("too few samples to fit the channel")
    recent = windows(sent[:, : end - offset], first - offset - length + 1, 1, length)
    regressors, received = recent[..., ::-1].reshape(-1, unknowns), branches[:, first:end]
    adjoint = regressors.conj().T
    gram = adjoint @ regressors
    _, solution, failed = lapack.zposv(gram + 1e-9 * (end - first) * np.eye(unknowns), adjoint @ received.T)
    if failed:
        raise np.linalg.LinAlgError("the symbols do not determine the channel")
    model = (regressors @ solution).T
    residual = received - model
    noise = np.vdot(residual, residual).real / len(branches) / (end - first - unknowns)
    return TapFit(solution.T.reshape(len(branches), len(sent), length), noise, gram, first, model, residual)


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
