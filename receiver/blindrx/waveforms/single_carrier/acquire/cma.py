"""Opens the eye with no decisions: block CMA on whitened samples, from several starts at once."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from blindrx.arrays import Array, Samples
from blindrx.dsp import fir

_STARTS, _ITERATIONS = 8, 30


@dataclass(frozen=True)
class Basis:
    """Regressors U = Y·T of unit covariance. Weights u on them are the taps T·u."""

    regressors: Samples
    """Uᵀ, of shape (taps, symbols)."""
    to_taps: Array
    powers: Array
    """The eigenvalues of Y's covariance, over their mean."""

    def correlate(self, signals: Array) -> Array:
        """Uᴴ·s / N for each row s: the least-squares weights that produce it."""
        return np.asarray((signals.conj() @ self.regressors.T).conj() / np.float32(signals.shape[-1]))


def whiten(branches: Samples, lags: int) -> Basis:
    covariance, count = fir.covariance(branches, [lags] * len(branches))
    powers, directions = linalg.eigh(covariance, check_finite=False, driver="evd")
    powers = np.maximum(powers, 1e-6 * powers[-1])
    to_taps = directions / np.sqrt(powers)
    stacked = sliding_window_view(branches, count, axis=1).reshape(-1, count)
    return Basis(to_taps.T.astype(np.complex64) @ stacked, to_taps, powers / powers.mean())


def constant_modulus(basis: Basis, branches: int, real: bool) -> Array:
    """Rows of unit weights that minimise the output's kurtosis, the best first.

    With `real`, the symbols lie on a line and the carrier has been removed. Then |mean z²|² is taken off
    the cost, since s[k] + j·s[k−1] has a constant modulus as well.
    """
    lags = len(basis.powers) // branches
    starts = np.arange(_STARTS)
    spikes = starts % branches * lags + lags // 4 + starts * lags // (2 * _STARTS)
    weights = (basis.to_taps[spikes].conj() * basis.powers).astype(np.complex64)
    # Whitening lifts directions that hold only noise, so they take smaller steps.
    steps = (0.7 * basis.powers / (basis.powers + 0.05)).astype(np.float32)
    momentum = np.zeros_like(weights)
    for iteration in range(_ITERATIONS + 1):
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        z = weights @ basis.regressors
        pull = z * (z * z.conj())
        if real:
            pull -= np.mean(z * z, axis=1, keepdims=True) * z.conj()
        gradient = basis.correlate(pull)
        cost = np.sum(weights.conj() * gradient, axis=1).real
        if iteration < _ITERATIONS:
            momentum = 0.5 * momentum - (0.5 if real else 1.0) * steps * (gradient - cost[:, None] * weights)
            weights += momentum
    return np.asarray(weights[np.argsort(cost)])
